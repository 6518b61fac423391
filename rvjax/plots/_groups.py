"""The groups of a hierarchical model, around their mean."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rvjax._result import views
from rvjax._result.estimate import Estimate
from rvjax.models._composite.hierarchical import Hierarchical
from rvjax.plots._layout import AS_TEXT, CONTROLLED, PLAIN, finish, make_panels, wrapped

_MAX_LABELLED = 30  # groups


def groups(result: Estimate, model: Hierarchical, names: Sequence[str] | None = None) -> Any:
    """Each group's coefficient with its 95% interval, in order, around the mean that they share.

    Args:
        result: The estimate of `model`, with no `g`.
        model: A `Hierarchical` one.
        names: The terms to show. By default the first 12 that differ between groups.
    """
    if not isinstance(model, Hierarchical) or getattr(result, "names", None) != model.parameter_names:
        raise ValueError("groups takes the estimate of a Hierarchical model, with no g, and then that model.")
    layout, members = model.layout(), model.groups
    if not layout.own:
        raise ValueError("No term differs between these groups. Use plots.forest for a common fit.")
    terms = next(iter(members.values())).parameter_names
    figure, panels = make_panels([terms[term] for term in layout.own], names, "groups, in order")
    rows, ends = np.asarray(views.rows(result, result.values)), layout.ends()
    means, centres = views.columns(result)["mean"], model.group_means(rows)
    places = np.arange(layout.num_groups)
    for index, axes in panels.items():
        term, columns = layout.own[index], ends[3] + index * layout.num_groups + places
        centre = centres[..., term].mean(0)
        order = np.lexsort((means[columns], centre.round(6)))
        low, high = np.quantile(rows[:, columns[order]], [0.025, 0.975], axis=0)
        # A band that reaches past the first and the last group.
        edges, repeated = np.arange(len(places) + 1) - 0.5, np.append(order, order[-1])
        sd = means[ends[1] + layout.varying.index(term)] if term in layout.varying else 0
        band = (centre[repeated] - 1.96 * sd, centre[repeated] + 1.96 * sd)
        axes.fill_between(edges, *band, step="post", color=PLAIN, alpha=0.3, linewidth=0, label="mean ± 1.96 sd")
        axes.step(edges, centre[repeated], where="post", color=PLAIN, label="mean")
        thin = min(1.0, 40 / len(places))
        axes.vlines(places, low, high, color=CONTROLLED, linewidth=1.2 * thin**0.5, alpha=0.7)
        axes.plot(places, means[columns[order]], "o", color=CONTROLLED, markersize=4 * thin**0.5, label="group")
        labels = [wrapped(str(label), 16) for label in members]
        shown = places if len(places) <= _MAX_LABELLED else places[:0]
        axes.set_xticks(shown, [labels[order[k]] for k in shown], rotation=90, fontsize="small", **AS_TEXT)
    return finish(figure, result.warnings)

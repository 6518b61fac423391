"""Item networks: their couplings, their centrality, and their fit to the answers."""

from typing import Any

import numpy as np

from rvjax import summaries
from rvjax._core.extras import require
from rvjax._core.messages import printable
from rvjax._result.estimate import Estimate
from rvjax.networks._responses import ResponseFit
from rvjax.plots._layout import AS_TEXT, CONTROLLED, PLAIN, finish, new_figure

_POSITIVE, _FAINT = "#2d5f9a", "#8c8c8c"


def couplings(
    result: Estimate | summaries.Couplings, *, min_probability: float = 0.975, min_bayes_factor: float = 10.0
) -> Any:
    """An item network on a circle. With selection, three: the edges with evidence for, too little, and against.

    Args:
        result: Its estimate, or the result of `summaries.couplings` or `summaries.differences`.
        min_probability: Without selection, a coupling is drawn if its sign is this sure. The default is that of a 95%
            interval without zero, and 0.5 shows all.
        min_bayes_factor: With selection, the evidence that counts, for an edge or against it.
    """
    if not 0.5 <= min_probability <= 1:
        raise ValueError(f"min_probability must lie from 0.5 to 1, not {min_probability}.")
    if not min_bayes_factor >= 1:
        raise ValueError(f"min_bayes_factor must be at least 1, not {min_bayes_factor}.")
    found = result if isinstance(result, summaries.Couplings) else summaries.couplings(result)
    if found.bayes_factor is None:
        figure, positive = new_figure(7, 7.4), found.probability_positive.to_numpy()
        is_sure = np.maximum(positive, 1 - positive) >= min_probability
        _draw_signed(figure.add_subplot(), found, is_sure, f"sign at least {100 * min_probability:g}% sure")
        return finish(figure, found.warnings)

    figure, factors = new_figure(15, 5.8), found.bayes_factor.to_numpy()
    is_for, is_against = factors >= min_bayes_factor, factors < 1 / min_bayes_factor
    chosen, panels = (is_for, ~is_for & ~is_against & ~np.isnan(factors), is_against), figure.subplots(1, 3)
    _draw_signed(panels[0], found, is_for, "widths show the means")
    for axes, own, style in zip(panels[1:], chosen[1:], ("dashed", "solid"), strict=True):
        _draw(axes, list(found.mean.index), own, linewidths=0.9, colors=_FAINT, linestyles=style)
    what, bar = "a difference" if found.is_difference else "an edge", f"{min_bayes_factor:g}"
    titles = (f"Evidence for {what}: BF ≥ {bar}", "Too little to say", f"Evidence against: BF < 1/{bar}")
    for axes, title, own in zip(panels, titles, chosen, strict=True):
        axes.set_title(f"{title}\n{np.triu(own, 1).sum()} of {len(own) * (len(own) - 1) // 2} pairs")
    return finish(figure, found.warnings)


def _draw_signed(axes: Any, found: summaries.Couplings, is_drawn: np.ndarray, caption: str) -> None:
    means = found.mean.to_numpy()[np.triu(is_drawn, 1)]
    largest, colours = np.abs(means).max(initial=1e-9), np.where(means > 0, _POSITIVE, CONTROLLED).tolist()
    widths = 0.3 + 5 * np.abs(means) / largest
    _draw(axes, list(found.mean.index), is_drawn, linewidths=widths, colors=colours or None)
    for label, colour in (("positive", _POSITIVE), ("negative", CONTROLLED)):
        axes.plot([], [], color=colour, linewidth=3, label=label)
    axes.plot([], [], " ", label=caption + f"; the widest is {largest:.2g}" * bool(len(means)))


def _draw(axes: Any, items: list[str], is_drawn: np.ndarray, **style: Any) -> None:
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(items)) / len(items)
    places = np.stack([np.cos(angles), np.sin(angles)], 1)
    segments = places[np.argwhere(np.triu(is_drawn, 1))]
    axes.add_collection(require("matplotlib.collections", "plot").LineCollection(segments, alpha=0.75, **style))
    axes.scatter(*places.T, s=min(160, 2000 / len(items)), color="white", edgecolors="#333333", zorder=3)
    for item, angle, place in zip(items, np.degrees(angles), places, strict=True):
        is_left = place[0] < -1e-9
        text = {"ha": "right" if is_left else "left", "va": "center", "rotation_mode": "anchor", "fontsize": "small"}
        axes.text(*1.09 * place, printable(item), rotation=angle + 180 * is_left, **AS_TEXT, **text)
    reach = 1.15 + 0.045 * min(max(map(len, items)), 30)
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    axes.set_axis_off()


def centrality(result: Estimate, *, group: Any = None, level: float = 0.95) -> Any:
    """Each item's strength and expected influence with their credible intervals, in the order of strength.

    Args:
        result: As in `summaries.centrality`, as are `group` and `level`.
    """
    table = summaries.centrality(result, group=group, level=level)
    measures = dict(list(table.groupby("measure", sort=False)))
    order = np.argsort(measures["strength"]["mean"].to_numpy())
    figure, places = new_figure(9, 1.6 + 0.28 * len(order)), np.arange(len(order))
    for axes, (name, rows) in zip(figure.subplots(1, 2, sharey=True), measures.items(), strict=True):
        rows = rows.iloc[order]
        axes.hlines(places, rows["low"], rows["high"], color=PLAIN, linewidth=2, label=f"{100 * level:g}% interval")
        axes.plot(rows["mean"], places, "o", color=CONTROLLED, markersize=4, label="mean")
        axes.set_yticks(places, list(map(printable, rows["item"])), **AS_TEXT)
        axes.set_title(name)
        axes.spines[["top", "right"]].set_visible(False)
    figure = finish(figure, result.warnings)
    if len(table.attrs["warnings"]) > len(result.warnings):
        figure.axes[0].set_xlabel("too high where edges are absent: fit with selection")
    return figure


def response_fit(fit: ResponseFit) -> Any:
    """A row of panels for each group."""
    groups = list(dict.fromkeys(fit.margins["group"])) if "group" in fit.margins else [None]
    figure = new_figure(13, 0.6 + 3.6 * len(groups))
    for panels, group in zip(figure.subplots(len(groups), 3, squeeze=False), groups, strict=True):
        tables = (fit.margins, fit.correlations, fit.sum_scores)
        titles = ("shares of each answer", "correlations", "sum scores")
        for axes, table, title in zip(panels, tables, titles, strict=True):
            rows = table if group is None else table[table["group"] == group]
            is_sum = "sum" in rows
            across = rows["sum" if is_sum else "simulated"]
            axes.vlines(across, rows["low"], rows["high"], color=PLAIN, linewidth=1 + is_sum, label="simulated 95%")
            axes.plot(across, rows["observed"], "o", color=CONTROLLED, markersize=3, label="observed")
            axes.set_xlabel("sum of the scores, each from 0" if is_sum else "mean of the simulations")
            axes.set_ylabel("share of people" * is_sum)
            axes.set_title(title if group is None else f"{printable(group)}: {title}", **AS_TEXT)
            axes.spines[["top", "right"]].set_visible(False)
    return finish(figure, fit.warnings)

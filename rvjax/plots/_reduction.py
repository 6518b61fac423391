"""What the control variates gained."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rvjax._inference.recommend import Recommendation
from rvjax._result import views
from rvjax._result.estimate import Estimate
from rvjax.plots._layout import CONTROLLED, PLAIN, finish, make_panels


def trace(result: Estimate, names: Sequence[str] | None = None, *, num_draws: int = 2000) -> Any:
    """Plain against controlled values for the first draws, chain after chain.

    Args:
        result: Of `estimate`, `reduce_variance` or an adapter.
        names: The quantities to show. By default the first 12.
        num_draws: How many to show.
    """
    figure, panels = make_panels(result.names, names, "draw")
    for tree, colour, label in ((result.values, PLAIN, "plain"), (result.controlled, CONTROLLED, "controlled")):
        rows = views.per_draw(result, tree).reshape(-1, len(result.names))[:num_draws]
        for index, axes in panels.items():
            axes.plot(rows[:, index], color=colour, linewidth=0.6, label=label)
    return finish(figure, result.warnings)


def running_mean(result: Estimate, names: Sequence[str] | None = None) -> Any:
    """Running means over all chains, with 95% bands scaled back from the final mcse.

    Args:
        result: Of `estimate`, `reduce_variance` or an adapter.
        names: The quantities to show. By default the first 12.
    """
    figure, panels = make_panels(result.names, names, "draws per chain")
    table = views.columns(result)
    weights = views.weights(result)
    counts = np.arange(1, weights.shape[1] + 1)
    shown = slice(len(counts) // 20, None)
    for tree, mcse, colour, label in (
        (result.values, table["plain_mcse"], PLAIN, "plain"),
        (result.controlled, table["mcse"], CONTROLLED, "controlled"),
    ):
        means = (views.per_draw(result, tree) * weights).sum(0).cumsum(0) / np.maximum(weights.sum(0).cumsum(0), 1e-300)
        for index, axes in panels.items():
            middle, band = means[shown, index], 1.96 * mcse[index] * np.sqrt(counts[-1] / counts[shown])
            axes.fill_between(counts[shown], middle - band, middle + band, color=colour, alpha=0.25, linewidth=0)
            axes.plot(counts[shown], middle, color=colour, label=label)
    return finish(figure, result.warnings)


def variance_reduction(results: Recommendation | Mapping[int, Estimate], names: Sequence[str] | None = None) -> Any:
    """The variance reduction R against the number of simulations for each draw, K.

    Args:
        results: A `Recommendation`, whose fitted curve is drawn too, or a dict with an `Estimate` for each K.
        names: The quantities to show. By default the first 12.
    """
    if isinstance(results, Recommendation):
        labels, measured = results.names, results.pilot
    else:
        labels = next(iter(results.values())).names
        measured = {count: views.columns(results[count])["variance_reduction"] for count in sorted(results)}
    figure, panels = make_panels(labels, names, "simulations per draw, K")
    for index, axes in panels.items():
        if isinstance(results, Recommendation):
            curve = np.geomspace(min(measured), max(2 * max(measured), results.num_simulations), 100)
            axes.plot(curve, results.variance_reduction(curve)[:, index], color=PLAIN, label="fitted")
            axes.axvline(results.num_simulations, color="grey", linestyle=":", label="recommended")
        style = "o" if isinstance(results, Recommendation) else "o-"
        axes.loglog(
            list(measured), [row[index] for row in measured.values()], style, color=CONTROLLED, label="measured"
        )
        axes.set_xticks(list(measured), [str(count) for count in measured])
        axes.set_xticks([], minor=True)
        axes.set_ylabel("variance reduction, R")
    return finish(figure)

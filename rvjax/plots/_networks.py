"""Network models: their fit to the data, and an Ising network's couplings."""

from typing import Any

import numpy as np

from rvjax import summaries
from rvjax._core.extras import require
from rvjax._result.estimate import Estimate
from rvjax.networks._goodness_of_fit import MODEL, GoodnessOfFit
from rvjax.plots._layout import AS_TEXT, CONTROLLED, PLAIN, finish, make_panels, new_figure

_RANGES = (0.025, 0.25, 0.75, 0.975)
_STATISTICS_IN_A_PANEL = 14


def goodness_of_fit(fit: GoodnessOfFit) -> Any:
    """The data's counts over the 50% and 95% ranges of the simulated networks'.

    Args:
        fit: The result of `networks.goodness_of_fit`.
    """
    figure, panels = make_panels(list(fit.observed), None, "")
    if len(fit.statistic_names) > _STATISTICS_IN_A_PANEL:
        _give_own_column(figure, list(panels.values()), list(fit.observed).index(MODEL), len(fit.statistic_names))
    for axes, (name, observed) in zip(panels.values(), fit.observed.items(), strict=True):
        if name == MODEL:
            _model_statistics(axes, fit)
            continue
        low, lower, upper, high = np.quantile(fit.simulated[name], _RANGES, axis=0)
        geodesic = name == "geodesic distance"
        last = int(np.flatnonzero((observed + high)[: -1 if geodesic else None] > 0).max(initial=1))
        values = np.arange(geodesic, last + 1)
        places = values
        ticks = {value: str(value) for value in values[:: -(-len(values) // 10)]}
        if geodesic:  # the pairs with no path stand apart
            places = np.append(values, last + 1 + len(values) // 6)
            values = np.append(values, -1)
            ticks[places[-1]] = "none"
        axes.vlines(places, low[values], high[values], color=PLAIN, label="simulated 95%")
        axes.bar(places, (upper - lower)[values], 0.6, lower[values], color=PLAIN, label="simulated 50%")
        axes.plot(places, observed[values], "o", color=CONTROLLED, markersize=4, label="observed", clip_on=False)
        axes.set_xticks(list(ticks), list(ticks.values()))
        axes.set_ylabel("pairs" if geodesic else "ties" if name == "shared partners" else "nodes")
    return finish(figure)


def _give_own_column(figure: Any, panels: list[Any], place: int, num_statistics: int) -> None:
    """The model's statistics get the figure's whole height, and the other panels stand beside them."""
    grid = figure.add_gridspec(len(panels) - 1, 2)
    figure.set_size_inches(12, max(2.6 * grid.nrows, 0.16 * num_statistics + 1))
    panels[place].set_subplotspec(grid[:, 0])
    for row, axes in enumerate(panels[:place] + panels[place + 1 :]):
        axes.set_subplotspec(grid[row, 1])


def _model_statistics(axes: Any, fit: GoodnessOfFit) -> None:
    """Each on the scale of its own simulations."""
    rows = fit.simulated[MODEL]
    places = np.arange(len(fit.statistic_names))
    centre, spread = rows.mean(0), np.where(rows.std(0) > 0, rows.std(0), 1)
    low, lower, upper, high = (np.quantile(rows, _RANGES, axis=0) - centre) / spread
    axes.hlines(places, low, high, color=PLAIN)
    axes.barh(places, upper - lower, 0.6, lower, color=PLAIN)
    axes.plot((fit.observed[MODEL] - centre) / spread, places, "o", color=CONTROLLED, markersize=4)
    axes.set_yticks(places, fit.statistic_names, **AS_TEXT, fontsize="small")
    axes.invert_yaxis()
    axes.set_xlabel("sds from the simulations' mean")


def couplings(result: Estimate | summaries.Couplings, *, min_probability: float = 0.95) -> Any:
    """An `IsingNetwork` on a circle, with a line for each coupling whose sign has at least this probability.

    Args:
        result: Its estimate, or the result of `summaries.couplings`.
        min_probability: From 0.5, which shows every coupling, to 1.
    """
    if not 0.5 <= min_probability <= 1:
        raise ValueError(f"min_probability must lie from 0.5 to 1, not {min_probability}.")
    found = result if isinstance(result, summaries.Couplings) else summaries.couplings(result)
    items = list(found.mean.index)
    positive = found.probability_positive.to_numpy()
    pairs = np.argwhere(np.triu(np.maximum(positive, 1 - positive) >= min_probability, 1))
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(items)) / len(items)
    strengths = found.mean.to_numpy()[tuple(pairs.T)]
    places = np.stack([np.cos(angles), np.sin(angles)], 1)
    largest = np.abs(strengths).max(initial=1e-9)

    figure = new_figure(7, 7.4)
    axes = figure.add_subplot(aspect="equal")
    colours = {"positive": "#2d5f9a", "negative": CONTROLLED}
    lines = require("matplotlib.collections", "plot").LineCollection(
        places[pairs], linewidths=0.3 + 5 * np.abs(strengths) / largest, alpha=0.75
    )
    lines.set_color([colours["positive" if strength > 0 else "negative"] for strength in strengths])
    axes.add_collection(lines)
    axes.scatter(*places.T, s=min(160, 3000 / len(items)), color="white", edgecolors="#333333", zorder=3)
    for item, angle, place in zip(items, np.degrees(angles), places, strict=True):
        is_left = place[0] < -1e-9
        style = {"ha": "right" if is_left else "left", "va": "center", "rotation_mode": "anchor", "fontsize": "small"}
        axes.text(*1.07 * place, item, rotation=angle + 180 * is_left, **AS_TEXT, **style)
    for label, colour in colours.items():
        axes.plot([], [], color=colour, linewidth=3, label=label)
    widest = f"; the widest is {largest:.2g}" * bool(len(pairs))
    axes.plot([], [], " ", label=f"sign at least {min_probability:.0%} sure{widest}")
    reach = 1.15 + 0.03 * min(max(map(len, items)), 30)
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach))
    axes.set_axis_off()
    return finish(figure, found.warnings)

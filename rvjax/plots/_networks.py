"""A network model's fit to the data."""

from typing import Any

import numpy as np

from rvjax.networks._goodness_of_fit import MODEL, GoodnessOfFit
from rvjax.networks._responses import ResponseFit
from rvjax.plots._items import response_fit
from rvjax.plots._layout import AS_TEXT, CONTROLLED, PLAIN, finish, make_panels

_RANGES = (0.025, 0.25, 0.75, 0.975)
_STATISTICS_IN_A_PANEL = 14


def goodness_of_fit(fit: GoodnessOfFit | ResponseFit) -> Any:
    """The data over the ranges of the simulations.

    Args:
        fit: The result of `networks.goodness_of_fit`.
    """
    if isinstance(fit, ResponseFit):
        return response_fit(fit)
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

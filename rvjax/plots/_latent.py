"""Hidden states, forecasts and new data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rvjax._core.extras import require
from rvjax._inputs.axes import Axis
from rvjax._inputs.joins import join
from rvjax._inputs.series import join_series
from rvjax.latent._draws import Draws, Layout
from rvjax.plots._layout import AS_TEXT, CONTROLLED, PLAIN, finish, make_panels

_MAX_TICKS = 60


def bands(*draws: Draws, data: Any = None, level: float = 0.95, names: Sequence[str] | None = None) -> Any:
    """Medians and bands of results of `rvjax.latent`, with a panel for each column of the rows.

    Several results, such as states and their forecast, share the panels. Groups are drawn as intervals, in the order
    of their medians, and hidden Markov states as probabilities.

    Args:
        *draws: One or more `Draws`.
        data: Observations to draw as points, with a row for each of the first result's, or with its labels.
        level: Of the wider band. The darker one holds half the draws.
        names: The columns to show.
    """
    if not draws or not all(isinstance(each, Draws) for each in draws):
        raise TypeError(
            "bands takes results of rvjax.latent.states or predict, or a forecast's states or observations."
        )
    tables = [each.columns() for each in draws]
    labels = list(tables[0])
    layout = draws[0].layout()
    if any(list(table) != labels for table in tables):
        raise ValueError("The results must have the same columns. Plot states and observations apart.")
    points = None if data is None else _as_points(data, layout)
    if points is not None and (len(points) != len(layout.labels) or points.shape[1] > len(labels)):
        raise ValueError(
            f"data must have {len(layout.labels)} rows and at most {len(labels)} column(s), not {points.shape}."
        )
    figure, panels = make_panels(labels, names, layout.rows)
    figure.set_figwidth(max(figure.get_figwidth(), 8))
    for column, axes in panels.items():
        for number, (each, table) in enumerate(zip(draws, tables, strict=True)):
            _draw_band(axes, each, table[labels[column]], level, (PLAIN, CONTROLLED)[number % 2], not number)
        if points is not None and column < points.shape[1]:
            places = _places(layout, tables[0][labels[column]])
            axes.plot(places, points[:, column], ".", color="black", markersize=4, label="data")
        if layout.rows == "time" and layout.labels.dtype.kind == "M":
            formatter = require("matplotlib.dates", "plot").ConciseDateFormatter
            axes.xaxis.set_major_formatter(formatter(axes.xaxis.get_major_locator()))
    return finish(figure)


def _as_points(data: Any, layout: Layout) -> np.ndarray:
    """In the order of the result's rows, if both have labels."""
    rows = Axis("the result", layout.labels, None, layout.clock)
    if layout.rows == "time" and not rows.is_default:
        data = join_series(data, rows._replace(owner="times", name="times"), None, is_discrete=False).observations
    elif not rows.is_default:
        data = join({"data": data}, [], reference=rows)[0]["data"]
    return np.asarray(data, float).reshape(len(np.asarray(data)), -1)


def _places(layout: Layout, values: np.ndarray) -> np.ndarray:
    """Of each row, along the horizontal axis."""
    if layout.rows == "time":
        return layout.clock.to_local(layout.labels)
    return np.argsort(np.argsort(np.median(values, 0))) if layout.rows == "group" else np.arange(len(layout.labels))


def _draw_band(axes: Any, draws: Draws, values: np.ndarray, level: float, colour: str, is_labelled: bool) -> None:
    layout = draws.layout()
    low, lower, middle, upper, high = np.quantile(values, [(1 - level) / 2, 0.25, 0.5, 0.75, (1 + level) / 2], axis=0)
    hidden = "" if is_labelled else "_"
    index = _places(layout, values)
    if layout.is_categorical:
        for state, chances in enumerate(np.asarray(draws.probabilities()).T):
            axes.step(index, chances, where="mid", color=f"C{state}", label=f"{hidden}P(state {state})")
    elif layout.rows == "group":
        order, places = np.argsort(index), np.arange(len(middle))
        axes.vlines(places, low[order], high[order], color=colour, label=f"{hidden}{level:.0%} interval")
        axes.plot(places, middle[order], ".", color="black", label=f"{hidden}median")
        shown = places if len(places) <= _MAX_TICKS else places[:0]
        axes.set_xticks(shown, map(str, layout.labels[order][shown]), rotation=90, **AS_TEXT)
    else:
        axes.fill_between(index, low, high, color=colour, alpha=0.3, linewidth=0, label=f"{hidden}{level:.0%} band")
        axes.fill_between(index, lower, upper, color=colour, alpha=0.4, linewidth=0)
        axes.plot(index, middle, color=colour, label=f"{hidden}median")

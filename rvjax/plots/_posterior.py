"""The posterior itself: densities, intervals and pairs of parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rvjax import summaries
from rvjax._core.checks import as_count
from rvjax._core.provenance import resample
from rvjax._result import intervals, views
from rvjax._result.estimate import Estimate
from rvjax.plots._layout import AS_TEXT, CONTROLLED, PLAIN, choose, finish, make_panels, new_figure, wrapped

_ROWS_IN_A_COLUMN, _MAX_COLUMNS = 40, 3
_MAX_INTERVALS = 1000
_USUAL_PAIRS, _MAX_PAIRS = 6, 12


def density(result: Estimate, names: Sequence[str] | None = None) -> Any:
    """Each parameter's reduced-variance marginal density with a 95% band, over a histogram of the draws.

    Args:
        result: Of `estimate`, `reduce_variance` or an adapter.
        names: The quantities to show. By default the first 12.
    """
    figure, panels = make_panels(result.parameter_names, names, "")
    rows = np.concatenate(views.per_draw(result, result.draws))
    weights = views.weights(result).ravel()
    low, high = np.quantile(resample(rows, result.weights), [0.005, 0.995], axis=0)
    points = np.linspace(low, high, 40)
    curves = summaries.density(result, points, names=[result.parameter_names[index] for index in panels])
    for place, (index, axes) in enumerate(panels.items()):
        x = points[:, index]
        middle, band = np.asarray(curves.mean)[:, place], 1.96 * np.asarray(curves.mcse)[:, place]
        axes.hist(rows[:, index], x, weights=weights, density=True, color=PLAIN, alpha=0.6, label="draws")
        axes.fill_between(x, middle - band, middle + band, color=CONTROLLED, alpha=0.3, linewidth=0)
        axes.plot(x, middle, color=CONTROLLED, label="reduced variance")
        axes.set_ylim(bottom=0)
        axes.set_ylabel("density")
    return finish(figure, tuple(dict.fromkeys((*curves.notes, *result.warnings))))


def forest(result: Estimate, names: Sequence[str] | None = None, *, level: float = 0.95) -> Any:
    """Each quantity's mean with its 50% and 95% credible intervals, on one scale.

    Args:
        result: Of `estimate`, `reduce_variance` or an adapter.
        names: The quantities to show, in order. By default all, up to 1,000.
        level: Of the wider interval.
    """
    chosen = np.array(choose(result.names, names, None))
    if len(chosen) > _MAX_INTERVALS:
        raise ValueError(f"A forest plot takes up to {_MAX_INTERVALS} quantities, not {len(chosen)}. Pass names=.")
    wide, narrow = (intervals.credible(result, share) for share in (level, 0.5))
    means = views.columns(result)["mean"]
    columns = min(-(-len(chosen) // _ROWS_IN_A_COLUMN), _MAX_COLUMNS)
    parts = np.array_split(chosen, columns)
    labels = [wrapped(name, 48) for name in result.names]
    line_height = 0.08 + 0.14 * max(labels[index].count("\n") + 1 for index in chosen)
    label_width = 0.075 * min(max(len(labels[index]) for index in chosen), 48)
    figure = new_figure(columns * (4 + label_width), 1.1 + line_height * len(parts[0]))
    for axes, part in zip(figure.subplots(1, columns, sharex=True, squeeze=False)[0], parts, strict=True):
        places = np.arange(len(part))
        axes.hlines(places, *wide[:, part], color=PLAIN, label=f"{level:.0%} interval")
        axes.hlines(places, *narrow[:, part], color=PLAIN, linewidth=5, label="50% interval")
        axes.plot(means[part], places, "o", color=CONTROLLED, markersize=4, label="mean")
        if wide[0, chosen].min() < 0 < wide[1, chosen].max():
            axes.axvline(0, color="grey", linewidth=0.8, zorder=0)
        axes.set_yticks(places, [labels[index] for index in part], fontsize="small", **AS_TEXT)
        axes.set_ylim(len(parts[0]) - 0.5, -0.5)
        axes.grid(axis="y", color="#eeeeee")
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
    return finish(figure, result.warnings)


def _most_correlated(rows: np.ndarray, count: int) -> list[int]:
    """The quantities in the pairs with the largest correlations."""
    white = (rows - rows.mean(0)) / np.where(rows.std(0) > 0, rows.std(0), 1)
    strengths = np.abs(np.triu(white.T @ white, 1))
    strongest = np.column_stack(np.unravel_index(np.argsort(-strengths, axis=None)[: count**2], strengths.shape))
    return sorted(list(dict.fromkeys(strongest.ravel().tolist()))[:count])


def pairs(result: Estimate, names: Sequence[str] | None = None, *, num_draws: int = 1000) -> Any:
    """The draws of each pair of quantities, with each one's histogram on the diagonal.

    Args:
        result: Of `estimate`, `reduce_variance` or an adapter.
        names: Up to 12 quantities. By default all, or of more than six, those of the most correlated pairs.
        num_draws: The points in each panel, spaced evenly along the chains.
    """
    rows = views.per_draw(result, result.values).reshape(-1, len(result.names))
    weights = views.weights(result).ravel()
    points = np.asarray(resample(rows, weights, min(as_count("num_draws", num_draws), len(rows))))
    is_selected = names is None and len(result.names) > _USUAL_PAIRS
    chosen = _most_correlated(points, _USUAL_PAIRS) if is_selected else choose(result.names, names, None)
    if len(chosen) > _MAX_PAIRS:
        raise ValueError(f"A pairs plot takes up to {_MAX_PAIRS} quantities, not {len(chosen)}. Pass fewer names.")
    size = len(chosen)
    means = views.columns(result)["mean"]
    figure = new_figure(*[max(5.5, 1.8 * size)] * 2)
    grid = figure.add_gridspec(size, size)
    for row, column in np.transpose(np.tril_indices(size)).tolist():
        axes = figure.add_subplot(grid[row, column])
        across, up = chosen[column], chosen[row]
        ends = np.quantile(points[:, [across, up]], [0.001, 0.999], axis=0)
        ends += np.array([[-0.05], [0.05]]) * np.where(np.ptp(ends, axis=0) > 0, np.ptp(ends, axis=0), 1)
        if row == column:
            axes.hist(rows[:, up], bins=30, range=tuple(ends[:, 0]), weights=weights, color=PLAIN, label="draws")
            axes.axvline(means[up], color=CONTROLLED, label="mean")
            axes.set_yticks([])
        else:
            axes.plot(points[:, across], points[:, up], ".", color=PLAIN, markersize=3, alpha=0.5)
            axes.plot(means[across], means[up], "+", color=CONTROLLED, markersize=9)
            axes.set_ylim(ends[:, 1])
        axes.set_xlim(ends[:, 0])
        axes.tick_params(labelsize="small", labelbottom=row == size - 1, labelleft=column == 0)
        axes.set_xlabel(wrapped(result.names[across], 20) * (row == size - 1), fontsize="small", **AS_TEXT)
        axes.set_ylabel(wrapped(result.names[up], 20) * (column == 0 and row > 0), fontsize="small", **AS_TEXT)
        axes.spines[["top", "right"]].set_visible(False)
    if is_selected:
        figure.suptitle(f"The {size} most correlated of {len(result.names)}; names= chooses others", fontsize="medium")
    return finish(figure, result.warnings)

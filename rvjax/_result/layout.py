"""Tells from the draws which of two leading axes holds the chains, and which the steps."""

import math
from typing import Any

import jax
import numpy as np

MIN_ERRORS = 5  # standard errors, for a lag-one correlation to count as dependence
MIN_RATIO = 1.5  # of the two axes' correlations, for the larger to settle it
FEW_CHAINS = 32  # an axis this short that shows no more dependence than the other is not a run's steps
_MAX_COLUMNS, _MAX_LENGTH = 16, 1024  # enough of the history to tell


def _ranks(history: Any) -> list[np.ndarray]:
    """Of a few parameters, from -1/2 to 1/2, each on the grid of the two leading axes."""
    leaves = [np.asarray(leaf)[:_MAX_LENGTH, :_MAX_LENGTH] for leaf in jax.tree.leaves(history)]
    grid = leaves[0].shape[:2]
    rows = math.prod(grid)
    columns = [column for leaf in leaves for column in leaf.reshape(rows, -1).T[:_MAX_COLUMNS]]
    found = []
    for column in columns[:: -(-len(columns) // _MAX_COLUMNS)]:
        ordered = np.sort(column)
        ranks = (ordered.searchsorted(column, "left") + ordered.searchsorted(column, "right")) / (2 * rows) - 0.5
        # Hamiltonian samplers can be uncorrelated in position, yet dependent in distance from the centre.
        found += [ranks.reshape(grid), np.abs(ranks).reshape(grid)]
    return found


def serial_dependence(history: Any) -> np.ndarray:
    """For each axis, the largest lag-one rank correlation of any parameter, in standard errors."""
    found = np.zeros(2)
    for series in _ranks(history):
        axes = [axis for axis in (0, 1) if series.shape[axis] > 1]
        # A drift that all chains share would make neighbouring chains look alike.
        for axis in axes:
            series = series - series.mean(axis, keepdims=True)
        for axis in axes if series.var() > 1e-12 else ():
            jumps = (np.diff(series, axis=axis) ** 2).mean() * (1 - 1 / series.shape[axis])
            found[axis] = max(found[axis], abs(1 - jumps / (2 * series.var())) * math.sqrt(series.size))
    return found


def _only_columns_differ(history: Any) -> bool:
    """Whether the means differ along the second axis and not along the first, as those of a few chains may."""
    differences = np.zeros(2)
    for series in _ranks(history):
        rest = (series - series.mean(0, keepdims=True) - series.mean(1, keepdims=True) + series.mean()).var()
        for axis, count in enumerate(series.shape):
            # The F statistic of a two-way analysis of variance, in its standard errors.
            between = series.mean(1 - axis).var() * (series.shape[1 - axis] - 1)
            differences[axis] = max(differences[axis], (between / max(rest, 1e-12) - 1) * math.sqrt((count - 1) / 2))
    return bool(differences[0] < MIN_ERRORS < differences[1] / 4)


def has_steps_first(draws: np.ndarray) -> bool:
    """Whether an array with three axes is (draws, chains, d), as CmdStanPy's and emcee's are.

    Where its values show nothing of the kind, both readings give much the same error bar.
    """
    first, second, size = draws.shape
    if first < 4 or not second * size:
        return False
    dependence = serial_dependence(draws)
    if dependence[0] > max(MIN_ERRORS, MIN_RATIO * dependence[1]):
        return True
    return 1 < second < first and _only_columns_differ(draws)

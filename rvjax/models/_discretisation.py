"""An SDE's grid where `num_latent` is not given: the Euler steps that each gap starts with, and who last set them."""

import enum

import numpy as np

from rvjax._core.pytree import Array

Grid = tuple[int, ...]  # the steps in each gap

USUAL_LATENT = 5  # the paper's; also the grid of `log_density` and `simulate`
NUMBERS_PER_POINT = 1024  # in memory for each coordinate of each latent point: a block of bridges
_LONGEST_STEP = 2  # in steps of a typical gap; nearly even times then share one count
_LEAST_TYPICAL = 0.25  # of the mean gap, so that a majority of tiny gaps cannot make the grid huge
_MAX_COUNTS = 3  # each distinct count is compiled separately
_LEAST_SAVING = 0.25  # the share of all steps that one more count must save to repay its compilation


class Origin(enum.StrEnum):
    """Where a model's grid came from."""

    TIMES = enum.auto()  # the bound on the step size alone
    PILOT = enum.auto()
    CAPPED_PILOT = enum.auto()  # which could not make the error small enough
    CHECKPOINT = enum.auto()


def bounded_grid(times: Array) -> Grid:
    """At least the usual steps in every gap, and more in long ones."""
    gaps = np.diff(times)
    usual = USUAL_LATENT + 1
    longest = _LONGEST_STEP * max(np.median(gaps), _LEAST_TYPICAL * gaps.mean()) / usual
    needed = np.maximum(np.ceil(np.round(gaps / longest, 6)), usual).astype(int)

    def rounded_up(counts: list[int]) -> np.ndarray:
        return np.sort(counts)[np.searchsorted(np.sort(counts), needed)]

    counts = [int(needed.max())]
    while len(counts) < _MAX_COUNTS:
        best = min(([*counts, count] for count in np.unique(needed).tolist()), key=lambda more: rounded_up(more).sum())
        if rounded_up(best).sum() > (1 - _LEAST_SAVING) * rounded_up(counts).sum():
            break
        counts = best
    return tuple(rounded_up(counts).tolist())

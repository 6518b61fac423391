"""Refines an SDE's grid until it hardly moves the posterior."""

import contextlib
import math
from collections.abc import Callable

import jax
import numpy as np

from rvjax._core.checks import MAX_NUMBERS
from rvjax._core.pytree import Array
from rvjax._pilot.euler_error import TOLERANCE, GridError, bound_euler_error, measure_euler_error
from rvjax.models._base import Model
from rvjax.models._discretisation import NUMBERS_PER_POINT, Grid, Origin, bounded_grid
from rvjax.models._filtered import FilteredModel

_ACCEPT = 0.8 * TOLERANCE  # the margin covers a pilot's error in the sds
_AIM = 0.7 * TOLERANCE  # a little further, so that one refinement is usually the last
_MAX_FACTOR = 32  # on the steps in each gap, and so on the time of a run
_BLIND_FACTOR = 4  # where the error is too large for its size to predict anything
_STALE = 1.0  # the error, in sds, beyond which a pilot's draws do not stand for a finer grid's


class Discretisation:
    """The grid of an SDE with bridges, which its user left open. `Model.discretisation` hands it to users."""

    def __init__(self, model: FilteredModel) -> None:
        self._model = model
        self.adopt = model.adopt_grid

    @property
    def grid(self) -> Grid:
        return tuple(self._model.gaps().counts.tolist())

    @property
    def origin(self) -> Origin | None:
        return self._model.grid_origin()

    @property
    def coarsest(self) -> Grid:
        return bounded_grid(self._model.gaps().times)

    @property
    def room(self) -> int:
        """The largest factor on the coarsest grid that fits in memory."""
        return MAX_NUMBERS // (NUMBERS_PER_POINT * self._model.gaps().values.shape[1] * sum(self.coarsest))

    def trial(self, grid: Grid) -> FilteredModel:
        return self._model.trial(grid=grid)

    def error(self, draws: Array, values: Array) -> GridError:
        return measure_euler_error(self._model, draws, values)


def open_grid(model: Model) -> Discretisation | None:
    return Discretisation(model) if isinstance(model, FilteredModel) and model.grid_origin() else None


def choose_grid(space: Discretisation, sample: Callable[[Model], np.ndarray]) -> None:
    """Has the model adopt it. `sample` gives a short run's draws, as (draws, parameters)."""
    coarsest = space.coarsest
    draws = np.empty(0)
    last_error = math.inf

    def measure(factor: int) -> float:
        nonlocal draws, last_error
        trial = space.trial(tuple(factor * count for count in coarsest))
        if not last_error < _STALE:
            draws = sample(trial)
        last_error = bound_euler_error(trial, draws)
        return last_error

    factor, error = 1, 0.0
    # A known model may be met under jit. Where its own init cannot start a chain, the caller's may.
    with jax.core.eval_context(), contextlib.suppress(ValueError):
        factor, error = refine(measure, space.room)
    grid = tuple(factor * count for count in coarsest)
    space.adopt(grid, Origin.PILOT if error <= TOLERANCE else Origin.CAPPED_PILOT)


def refine(measure: Callable[[int], float], room: int, doubles: bool = False) -> tuple[int, float]:
    """The factor on the steps in each gap, at most `room`, and the error that it leaves, in posterior sds.

    Args:
        measure: The error at a factor, or NaN.
        doubles: Whether `measure` follows a guide, which can only go to steps of half the length. It needs no margin,
            since it uses no draws.
    """
    factor, error = 1, measure(1)
    while error > TOLERANCE if doubles else not error <= _ACCEPT:
        growth = 2 if doubles else error / _AIM if error < _STALE else _BLIND_FACTOR
        if (finer := min(math.ceil(factor * growth), room, _MAX_FACTOR)) <= factor:
            break
        factor = finer
        # Measuring the last grid has then tried this one too, whose error is half as large.
        is_known = doubles and (error / 2 <= TOLERANCE or factor == room)
        error = error / 2 if is_known else measure(factor)
    return factor, error

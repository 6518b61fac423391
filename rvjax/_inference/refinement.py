"""Refines the grid of an SDE that has no `num_latent`, on short pilot runs.

The pilots have their own key and settings, so the grid depends on the model alone. Draws and scores
then share it, whichever call asks first, and in whichever process.
"""

import contextlib
import math

import jax
import numpy as np

from rvjax._core import random
from rvjax._core.checks import MAX_NUMBERS
from rvjax._core.pytree import is_traced
from rvjax._inference.monitor import Monitor
from rvjax._inference.sampling import Run
from rvjax._planning.plan import plan_sampling
from rvjax.models._sde import euler_error
from rvjax.models._sde.grid import Grid, Origin, bounded_grid
from rvjax.models._sde.sde import NUMBERS_PER_POINT, SDE

_KEY = np.zeros(2, np.uint32)
_PILOT_DRAWS = 32  # from each chain: enough for sds to a tenth
_ACCEPT = 0.8 * euler_error.TOLERANCE  # the margin covers the pilot's error in the sds
_AIM = 0.7 * euler_error.TOLERANCE  # a little further, so that one refinement is usually the last
_MAX_FACTOR = 32  # on the steps in each gap, and so on the time of a run
_BLIND_FACTOR = 4  # where the error is too large for its size to predict anything
_STALE = 1.0  # the error, in sds, beyond which a pilot's draws do not stand for a finer grid's


def refine(model: SDE, progress: bool | None = None) -> None:
    """Sets the model's grid, unless a pilot already has. A traced model keeps the one it came with."""
    if is_traced(model) or model._origin() in (Origin.PILOT, Origin.CAPPED_PILOT):
        return
    grid, origin = bounded_grid(np.asarray(model._times)), Origin.PILOT
    # A known model may be met under jit. Where its own init cannot start a chain, the caller's may.
    with jax.core.eval_context(), contextlib.suppress(ValueError):
        grid, origin = _search(model, grid, progress)
    model._adopt(grid, origin)


def _search(model: SDE, coarsest: Grid, progress: bool | None) -> tuple[Grid, Origin]:
    room = MAX_NUMBERS // (NUMBERS_PER_POINT * model._values.shape[1] * sum(coarsest))
    limit, factor, error = max(1, min(_MAX_FACTOR, room)), 1, math.inf
    while True:
        grid = tuple(factor * count for count in coarsest)
        trial = model._replace(_grid=grid)
        if not error < _STALE:
            draws = _pilot(trial, progress)
        error = _worst_error(trial, draws)
        if error <= _ACCEPT or factor == limit:
            return grid, Origin.PILOT if error <= euler_error.TOLERANCE else Origin.CAPPED_PILOT
        factor = min(limit, math.ceil(factor * (error / _AIM if error < _STALE else _BLIND_FACTOR)))


def _pilot(model: SDE, progress: bool | None) -> np.ndarray:
    run = Run(random.fold_in(_KEY, 0), model, plan_sampling(model), Monitor(progress))
    return np.concatenate(np.asarray(run.draw(_PILOT_DRAWS, by_products=False).draws, float))


def _worst_error(model: SDE, draws: np.ndarray) -> float:
    """A bound for every linear function of the parameters, since the grid must serve any g."""
    white = np.linalg.svd((draws - draws.mean(0)) / np.maximum(draws.std(0), np.finfo(float).tiny), False)[0]
    value, standard_error = euler_error.measure(model, draws, white)
    return float(np.linalg.norm(value) + euler_error.SIGMAS * standard_error.max())

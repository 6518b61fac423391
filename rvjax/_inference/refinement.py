"""Refines a model's grid on short pilot runs, where the user left it open.

The pilots have their own key and settings, so the grid depends on the model alone. Draws and scores
then share it, whichever call asks first, and in whichever process.
"""

import contextlib
import math
from typing import TypeVar

import jax
import numpy as np

from rvjax._core import devices as placement
from rvjax._core import random
from rvjax._inference.monitor import Monitor
from rvjax._inference.sampling import Run
from rvjax._planning import growth
from rvjax._planning.plan import Request, make_plan
from rvjax._storage.checkpoint import Checkpoint
from rvjax.models._base import Model
from rvjax.models._discretisation import SIGMAS, TOLERANCE, Discretisation, Grid, Origin

_KEY = np.zeros(2, np.uint32)
_PILOT_DRAWS = 32  # from each chain: enough for sds to a tenth

AnyModel = TypeVar("AnyModel", bound=Model)


def prepared(model: AnyModel, samples: bool = False) -> AnyModel:
    """With the choices of its own pilots made, for a call that has no checkpoint."""
    if model.hidden_tracers():  # no pilot can read its results
        return model
    settle_grid(model := model.tuned(), samples=samples)
    return model


def settle_grid(model: Model, checkpoint: Checkpoint | None = None, samples: bool = False) -> None:
    """Sets the grid from the checkpoint, or else from a pilot unless one has. The model must not be traced."""
    space = model.discretisation()
    if space is None:
        if checkpoint and "grid" in checkpoint.choices:
            raise checkpoint.mismatch(["num_latent"])
    elif checkpoint and checkpoint.loops:
        saved = tuple(checkpoint.choices.get("grid", space.unrecorded))
        if saved != space.grid or space.origin == Origin.TIMES:
            space.adopt(saved, Origin.CHECKPOINT)
    else:
        # Draws from a resumed run are scored on its grid.
        if space.origin == Origin.TIMES or (samples and space.origin == Origin.CHECKPOINT):
            grid, origin = space.coarsest, Origin.PILOT
            # A known model may be met under jit. Where its own init cannot start a chain, the caller's may.
            with jax.core.eval_context(), contextlib.suppress(ValueError):
                grid, origin = _search(space)
            space.adopt(grid, origin)
        if checkpoint:
            checkpoint.choices["grid"] = space.grid


def _search(space: Discretisation) -> tuple[Grid, Origin]:
    factor, error = 1, math.inf
    while True:
        trial = space.trial(grid := tuple(factor * count for count in space.coarsest))
        if not error < growth.STALE:
            plan = make_plan(trial, Request()).sampling
            run = Run(random.fold_in(_KEY, 0), trial, plan, placement.resolve(None), Monitor())
            draws = np.concatenate(np.asarray(run.draw(_PILOT_DRAWS, by_products=False).draws, float))
        # A bound for every linear function of the parameters, since the grid must serve any g.
        white = np.linalg.svd((draws - draws.mean(0)) / np.maximum(draws.std(0), np.finfo(float).tiny), False)[0]
        value, standard_error = trial.discretisation().error(draws, white)
        error = float(np.linalg.norm(value) + SIGMAS * standard_error.max())
        if factor == (factor := growth.finer_factor(factor, error, space.room)):
            return grid, Origin.PILOT if error <= TOLERANCE else Origin.CAPPED_PILOT

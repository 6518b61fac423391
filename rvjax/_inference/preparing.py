"""Refines a model's grid on short pilot runs, where the user left it open.

The pilots have their own key and settings, so the grid depends on the model alone. Draws and scores
then share it, whichever call asks first, and in whichever process.
"""

import contextlib
import math
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np

from rvjax._core import random
from rvjax._inference.sampling import pilot_draws
from rvjax._planning import growth
from rvjax.models._base import Model, hidden_tracers
from rvjax.models._discretisation import SIGMAS, TOLERANCE, Discretisation, Grid, Origin

_KEY = np.zeros(2, np.uint32)
_PILOT_DRAWS = 32  # from each chain: enough for sds to a tenth

AnyModel = TypeVar("AnyModel", bound=Model)


class Prepared(NamedTuple):
    model: Model
    choices: dict[str, Any]  # as JSON, for a checkpoint
    words: tuple[str, ...]  # for `Estimate.explain`


def prepared(model: AnyModel, samples: bool = False) -> AnyModel:
    """With the choices of its own pilots made, for a call that has no checkpoint."""
    if hidden_tracers(model):  # no pilot can read its results
        return model
    return cast(AnyModel, prepare(model, None, samples).model)


def prepare(model: Model, recorded: dict[str, Any] | None, samples: bool) -> Prepared:
    """With the choices that a checkpoint recorded, or else those of a pilot. The model must not be traced."""
    model = model.tuned() if recorded is None else model.with_choices(recorded.get("model"))
    choices: dict[str, Any] = {} if model.choices() is None else {"model": model.choices()}
    if (space := model.discretisation()) is not None:
        _settle_grid(space, recorded, samples)
        choices["grid"] = list(space.grid)
    return Prepared(model, choices, model.choices_in_words())


def notes_at(model: Model, draws: np.ndarray) -> tuple[str, ...]:
    """The warnings that follow from its data, and from posterior draws shaped (draws, parameters)."""
    return model.notes() + model.notes_on(draws)


def _settle_grid(space: Discretisation, recorded: dict[str, Any] | None, samples: bool) -> None:
    if recorded is not None:
        saved = tuple(recorded.get("grid", space.unrecorded))
        if saved != space.grid or space.origin == Origin.TIMES:
            space.adopt(saved, Origin.CHECKPOINT)
    # Draws from a resumed run are scored on its grid.
    elif space.origin == Origin.TIMES or (samples and space.origin == Origin.CHECKPOINT):
        grid, origin = space.coarsest, Origin.PILOT
        # A known model may be met under jit. Where its own init cannot start a chain, the caller's may.
        with jax.core.eval_context(), contextlib.suppress(ValueError):
            grid, origin = _search(space)
        space.adopt(grid, origin)


def _search(space: Discretisation) -> tuple[Grid, Origin]:
    factor, error = 1, math.inf
    while True:
        trial = space.trial(grid := tuple(factor * count for count in space.coarsest))
        if not error < growth.STALE:
            draws = pilot_draws(random.fold_in(_KEY, 0), trial, _PILOT_DRAWS)
        # A bound for every linear function of the parameters, since the grid must serve any g.
        white = np.linalg.svd((draws - draws.mean(0)) / np.maximum(draws.std(0), np.finfo(float).tiny), False)[0]
        value, standard_error = trial.discretisation().error(draws, white)
        error = float(np.linalg.norm(value) + SIGMAS * standard_error.max())
        if factor == (factor := growth.finer_factor(factor, error, space.room)):
            return grid, Origin.PILOT if error <= TOLERANCE else Origin.CAPPED_PILOT

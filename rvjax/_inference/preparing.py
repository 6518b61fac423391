"""Gives a model the filter and grid that its user left open: those of a checkpoint, or else the planner's.

The pilots have their own keys and settings, so the choices depend on the model alone. Draws and scores
then share them, whichever call asks first, and in whichever process.
"""

import contextlib
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np

from rvjax._core import random
from rvjax._filters.choice import read_choice, write_choice
from rvjax._inference.sampling import pilot_draws
from rvjax._pilot.euler_error import TOLERANCE, BridgeErrors
from rvjax._planning.filters import audit_guide, choose_filter, filter_in_words
from rvjax._planning.grids import refine
from rvjax.models._base import Model, hidden_tracers
from rvjax.models._discretisation import Discretisation, Origin
from rvjax.models._filtered import FilteredModel, filter_choice

_KEY = np.zeros(2, np.uint32)
_PILOT_DRAWS = 32  # from each chain: enough for sds to a tenth

AnyModel = TypeVar("AnyModel", bound=Model)


class Prepared(NamedTuple):
    model: Model
    choices: dict[str, Any]  # as JSON, for a checkpoint
    words: tuple[str, ...]  # for `Estimate.explain`


def prepared(model: AnyModel, samples: bool = False) -> AnyModel:
    """With the planner's choices made, for a call that has no checkpoint."""
    if hidden_tracers(model):  # no pilot can read its results
        return model
    return cast(AnyModel, prepare(model, None, samples).model)


def prepare(model: Model, recorded: dict[str, Any] | None, samples: bool) -> Prepared:
    """With the choices that a checkpoint recorded, or else the planner's. The model must not be traced."""
    if not isinstance(model, FilteredModel):
        return Prepared(model, {}, ())
    model = model.tuned_by(choose_filter) if recorded is None else model.with_choice(read_choice(recorded.get("model")))
    choices: dict[str, Any] = {"model": write_choice(filter_choice(model))}
    if (space := model.open_grid()) is not None:
        _settle_grid(model, space, recorded, samples)
        choices["grid"] = list(model.setting().grid or ())
    return Prepared(model, {name: part for name, part in choices.items() if part is not None}, filter_in_words(model))


def notes_at(model: Model, draws: np.ndarray) -> tuple[str, ...]:
    """The warnings that follow from its data, and from posterior draws shaped (draws, parameters)."""
    return model.notes() + (audit_guide(model, draws) if isinstance(model, FilteredModel) else model.notes_on(draws))


def _settle_grid(model: FilteredModel, space: Discretisation, recorded: dict[str, Any] | None, samples: bool) -> None:
    if recorded is not None:
        saved = tuple(recorded.get("grid") or [recorded["steps_per_gap"]] * len(space.grid))
        if saved != space.grid or space.origin == Origin.TIMES:
            space.adopt(saved, Origin.CHECKPOINT)
    # Draws from a resumed run are scored on its grid.
    elif space.origin == Origin.TIMES or (samples and space.origin == Origin.CHECKPOINT):
        coarsest, room = space.limits()
        errors = BridgeErrors(model, coarsest, lambda trial: pilot_draws(random.fold_in(_KEY, 0), trial, _PILOT_DRAWS))
        factor, error = 1, 0.0
        # A known model may be met under jit. Where its own init cannot start a chain, the caller's may.
        with jax.core.eval_context(), contextlib.suppress(ValueError):
            factor, error = refine(errors.measure, room)
        grid = tuple(factor * count for count in coarsest)
        space.adopt(grid, Origin.PILOT if error <= TOLERANCE else Origin.CAPPED_PILOT)

"""Gives a model the filter and grid that its user left open: those of a checkpoint, or else the planner's.

The pilots have their own keys and settings, so the choices depend on the model alone. Draws and scores
then share them, whichever call asks first, and in whichever process.
"""

from typing import Any, cast

import numpy as np

from rvjax._core import random
from rvjax._filters.choice import read_choice, write_choice
from rvjax._inference.sampling import pilot_draws
from rvjax._planning.filters import audit_guide, choose_filter
from rvjax._planning.grids import Discretisation, choose_grid, open_grid
from rvjax._planning.plan import Request, choose_sampler
from rvjax._result.inputs import evaluate, flatten
from rvjax._storage.checkpoint import Checkpoint
from rvjax.models._base import AnyModel, Model, hidden_tracers
from rvjax.models._discretisation import Origin
from rvjax.models._filtered import FilteredModel, filter_choice
from rvjax.samplers._start import as_init

_KEY = np.zeros(2, np.uint32)
_PILOT_DRAWS = 32  # from each chain: enough for sds to a tenth


def prepared(model: AnyModel, samples: bool = False, checkpoint: Checkpoint | None = None) -> AnyModel:
    """With the choices of the run that `checkpoint` resumes. Otherwise the planner makes them, and it records them."""
    if not isinstance(model, FilteredModel) or hidden_tracers(model):  # no pilot can read a traced model's results
        return model
    recorded = checkpoint.choices if checkpoint and checkpoint.loops else None
    tuned = model.tuned_by(choose_filter) if recorded is None else model.with_choice(read_choice(recorded.get("model")))
    if (space := open_grid(tuned)) is not None:
        _settle_grid(space, recorded, samples)
    if checkpoint:
        choices = {"model": write_choice(filter_choice(tuned)), "grid": space and list(space.grid)}
        checkpoint.choices |= {name: choice for name, choice in choices.items() if choice is not None}
    return cast(AnyModel, tuned)


def expected_precision(model: Model, request: Request, g: Any) -> float:
    """Roughly, `target_mcse` in posterior sds, from the approximation that chains start in. 0 if that cannot tell."""
    sampler, init = choose_sampler(model, request), None if request.init is None else np.atleast_2d(request.init)[0]
    try:
        points = sampler.start(_KEY, model, None if init is None else as_init(model, init)).scatter(_KEY, model, 32)
        values = evaluate(g, points, points.shape[:1])
    except ValueError:  # the run says why, if it meets the same
        return 0.0
    sds = np.asarray(flatten(values, points.shape[:1]))[0].std(0)
    return float(np.min(request.target_mcse / np.maximum(sds, 1e-30)))


def notes_at(model: Model, draws: np.ndarray) -> tuple[str, ...]:
    """The warnings that follow from its data, and from posterior draws shaped (draws, parameters)."""
    return model.notes() + (audit_guide(model, draws) if isinstance(model, FilteredModel) else model.notes_on(draws))


def _settle_grid(space: Discretisation, recorded: dict[str, Any] | None, samples: bool) -> None:
    if recorded is not None:
        saved = tuple(recorded.get("grid") or [recorded["steps_per_gap"]] * len(space.grid))
        if saved != space.grid or space.origin == Origin.TIMES:
            space.adopt(saved, Origin.CHECKPOINT)
    # Draws from a resumed run are scored on its grid.
    elif space.origin == Origin.TIMES or (samples and space.origin == Origin.CHECKPOINT):
        choose_grid(space, lambda trial: pilot_draws(random.fold_in(_KEY, 0), trial, _PILOT_DRAWS))

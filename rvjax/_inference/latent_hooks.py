"""What the entry points do for latent-variable models, before their stages and after. Others pass through."""

import dataclasses
from typing import TypeGuard, TypeVar

import jax
import numpy as np

from rvjax._core.status import Status
from rvjax._inference.refinement import refine
from rvjax._result import views
from rvjax._result.estimate import Estimate
from rvjax._storage.checkpoint import Checkpoint
from rvjax.models._base import Model
from rvjax.models._sde import euler_error
from rvjax.models._sde.grid import USUAL_LATENT, Origin
from rvjax.models._sde.sde import SDE
from rvjax.models._state_space.routes import Route
from rvjax.models._state_space.state_space import StateSpace
from rvjax.samplers._chains import Chains

Result = TypeVar("Result", Chains, Estimate)


def _chooses_grid(model: Model) -> TypeGuard[SDE]:
    return isinstance(model, SDE) and model._grid is not None


def prepare(model: Model, checkpoint: Checkpoint | None, progress: bool | None, samples: bool) -> Model:
    """The model to run. `samples` is False for a call that only scores given draws."""
    if _chooses_grid(model):
        _settle_grid(model, checkpoint, progress, samples)
    elif checkpoint and "grid" in checkpoint.choices:
        raise checkpoint.mismatch(["num_latent"])
    elif checkpoint and isinstance(model, StateSpace) and model._route != Route():
        return model._replace(_chain_gives_scores=_keeps_scores(checkpoint))
    return model


def _settle_grid(model: SDE, checkpoint: Checkpoint | None, progress: bool | None, samples: bool) -> None:
    if checkpoint and checkpoint.loops:
        # A run that recorded no grid had the usual points in every gap.
        saved = tuple(checkpoint.choices.get("grid", [USUAL_LATENT + 1] * len(model._steps)))
        if saved != model._grid or model._origin() == Origin.TIMES:
            model._adopt(saved, Origin.CHECKPOINT)
        return
    # Draws from a resumed run are scored on its grid.
    if samples or model._origin() != Origin.CHECKPOINT:
        refine(model, progress)
    if checkpoint:
        checkpoint.choices["grid"] = model._grid


def _keeps_scores(checkpoint: Checkpoint) -> bool:
    """A run that recorded no route sampled its paths backwards, so only its draws are valid."""
    if "keeps_scores" not in checkpoint.choices:
        checkpoint.choices["keeps_scores"] = not checkpoint.loops
        # Later batches of draws were sized by those scores.
        kept = next((index + 1 for index, loop in enumerate(checkpoint.loops) if loop.stage == "sampling"), None)
        checkpoint.loops = [loop for loop in checkpoint.loops[:kept] if loop.stage != "scores"]
        for loop in checkpoint.loops:
            loop.buffers.pop("scores", None)
    return checkpoint.choices["keeps_scores"]


def review_chains(model: Model, chains: Chains) -> Chains:
    if not model._has_valid_score():
        return dataclasses.replace(chains, scores=None)
    if not _chooses_grid(model):
        return chains
    draws = np.concatenate(np.asarray(chains.draws))
    return _with_euler_error(model, chains, draws, draws)


def review_scores(model: Model) -> int:
    """The status of `score`. Its draws may be any points, so the Euler error is the pilot's."""
    is_capped = _chooses_grid(model) and model._origin() == Origin.CAPPED_PILOT
    return Status.DISCRETISATION * is_capped | Status.NO_SCORE * (not model._has_valid_score())


def review_estimate(model: Model, result: Estimate) -> Estimate:
    if not _chooses_grid(model):
        return result
    draws, values = (np.concatenate(views.per_draw(result, tree)) for tree in (result.draws, result.values))
    return _with_euler_error(model, result, draws, values)


def _with_euler_error(model: SDE, result: Result, draws: np.ndarray, values: np.ndarray) -> Result:
    error = euler_error.measure(model, draws, values)
    details = {
        "num_latent": np.int32(model._gap_counts().min() - 1),
        "max_num_latent": np.int32(model._gap_counts().max() - 1),
        "euler_error": error.value,
        "euler_error_se": error.standard_error,
    }
    status = result.status | int(Status.DISCRETISATION * error.is_too_large())
    return dataclasses.replace(result, details=result.details | jax.device_put(details), status=status)

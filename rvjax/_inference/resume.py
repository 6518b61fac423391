"""Plans a call that runs on the host, and opens its checkpoint, refusing one that belongs to another run."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax import samplers
from rvjax._core.pytree import float_dtype
from rvjax._core.remarks import data_leaves
from rvjax._inference.preparing import expected_precision, prepared
from rvjax._planning.filters import filter_in_words
from rvjax._planning.plan import Plan, Request, make_plan
from rvjax._planning.sizes import Length
from rvjax._storage import archive, formats
from rvjax._storage.archive import FilePath
from rvjax._storage.checkpoint import Checkpoint, Identity
from rvjax._storage.serial import digest
from rvjax.models._base import Model
from rvjax.models._filtered import as_built
from rvjax.models._latent.base import LatentModel
from rvjax.samplers._start import as_init, near_guess

_SIZES = ("num_chains", "num_draws", "num_warmup", "thin")


@jax.jit
def _probe(model: Model, theta: jax.Array) -> jax.Array:
    numbers = model.probe(jnp.zeros(2, jnp.uint32), theta)
    # A fixed length lets any two probes be compared.
    return jnp.append(theta[:0] if numbers is None else jnp.resize(numbers, (64,)), model.log_prior(theta))


def input_digests(model: Model) -> dict[str, str]:
    """One for each of its inputs that was given."""
    inputs = model.inputs() | {"prior": model.prior.inputs(), "precision": float_dtype().name}
    # An outside subclass of a family may hold data that the family's own method does not know.
    if not type(model).__module__.startswith("rvjax.") and type(model).inputs.__module__.startswith("rvjax."):
        inputs["leaves"] = data_leaves(model)
    return {name: digest(value) for name, value in inputs.items() if jax.tree.leaves(value)}


def plan_call(
    model: Model, request: Request, path: FilePath | None, interval: float, g: Any = None
) -> tuple[Model, Plan, Checkpoint | None]:
    """With the sizes and the choices that a checkpoint's run began with. Nothing is written yet."""
    request = request.checked(model)
    model, checkpoint = (model, None) if path is None else recall(path, interval, model, request.init)
    if checkpoint and checkpoint.settings and "explores" not in checkpoint.choices and isinstance(model, LatentModel):
        model = model.plain()  # the proposal of the releases that did not explore
    model = prepared(model, request.num_points is None, checkpoint)
    if checkpoint and checkpoint.settings:
        request = request._replace(recalled=_defaults(checkpoint))
    elif request.target_mcse is not None and request.num_draws is None:
        request = request._replace(expected_precision=expected_precision(model, request, g))
    plan = make_plan(model, request)
    if checkpoint and not checkpoint.settings:
        checkpoint.choices["explores"] = plan.sampling.explores
    if checkpoint and plan.length != Length.FULL:
        checkpoint.choices["shortened"] = {"length": plan.length.value, "usual_draws": plan.usual_draws}
    uses_scores = formats.keeps_scores(checkpoint) and plan.uses_sampler_scores
    plan = plan._replace(uses_sampler_scores=uses_scores, choices=plan.choices + filter_in_words(model))
    return model, plan, checkpoint


def deciding_settings(plan: Plan) -> dict[str, Any]:
    """Those that decide the draws, which a checkpoint must match."""
    return {"sampler": plan.sampler} | {name: getattr(plan.sampling, name) for name in (*_SIZES, "init")}


def recall(path: FilePath, interval: float, model: Model, init: Any = None) -> tuple[Model, Checkpoint]:
    """The model as its run knew it, and the checkpoint, which may be new. All refusals come before any pilot."""
    if not interval >= 0:
        raise ValueError(f"checkpoint_interval must be a number of seconds, not {interval!r}.")
    archive.check_folder(path)
    start = None if init is None else as_init(model, init, len(np.atleast_2d(init)))

    def identify(known: Model) -> Identity:
        point = near_guess(known, start)
        return Identity(known.parameter_names, input_digests(known), point, np.asarray(_probe(known, point)))

    if not Path(path).exists():
        return model, Checkpoint(path, interval, identify(as_built(model)))
    checkpoint = Checkpoint.from_file(path, interval, *formats.read(path))
    model = formats.upgrade_checkpoint(checkpoint, as_built(model), identify)
    checkpoint.check_inputs(model.parameter_names, input_digests(model))
    # At the stored point, so that the rule for first guesses may change.
    checkpoint.check_probe(np.asarray(_probe(model, checkpoint.identity.point)))
    return model, checkpoint


def _defaults(checkpoint: Checkpoint) -> dict[str, Any]:
    """The sizes, and the sampler if it is one that the planner could have chosen."""
    settings = checkpoint.settings
    defaults: dict[str, Any] = {name: int(settings[name]) for name in _SIZES if settings.get(name, "").isdecimal()}
    defaults |= checkpoint.choices.get("shortened", {"length": Length.FULL})
    defaults["explores"] = checkpoint.choices.get("explores", False)
    for name in samplers.__all__:
        if repr(sampler := getattr(samplers, name)()) == settings.get("sampler"):
            defaults["sampler"] = sampler
    return defaults

"""Opens the checkpoint of a run, refusing one that belongs to another."""

import hashlib
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.pytree import float_dtype
from rvjax._core.remarks import data_leaves
from rvjax._storage import archive
from rvjax._storage.archive import FilePath
from rvjax._storage.checkpoint import Checkpoint, Identity
from rvjax.models._base import Model
from rvjax.models._filtered import as_built
from rvjax.samplers import Exchange, Hamiltonian, Langevin, Metropolis
from rvjax.samplers._start import near_guess

SIZES = ("num_chains", "num_draws", "num_warmup", "thin")


def digest(tree: Any) -> str:
    """Of the arrays' values as the computation sees them, whatever types they came in."""
    summary = hashlib.sha256()
    for leaf in data_leaves(tree):
        array = np.asarray(leaf)
        summary.update(
            repr(array.shape).encode() + array.astype(float_dtype() if array.dtype.kind == "f" else np.int64).tobytes()
        )
    return summary.hexdigest()


@jax.jit
def _probe(model: Model, theta: jax.Array) -> jax.Array:
    numbers = model.probe(jnp.zeros(2, jnp.uint32), theta)
    log_prior = model._replace(prior=model.prior.former()).log_prior(theta)
    # A fixed length lets any two probes be compared.
    return jnp.append(theta[:0] if numbers is None else jnp.resize(numbers, (64,)), log_prior)


class Recalled(NamedTuple):
    """What a checkpoint's run began with."""

    model: Model
    defaults: dict[str, Any]  # the sampler and the sizes, for `Request.recalled`
    choices: dict[str, Any] | None  # those of its pilots, or None if they are still to be made


def recall(path: FilePath | None, model: Model) -> Recalled:
    """`open_checkpoint` judges whether it fits."""
    if path is None or not Path(path).exists():
        return Recalled(model, {}, None)
    header, _ = archive.read(path)
    if header["kind"] != "checkpoint":
        return Recalled(model, {}, None)
    is_same = header["data"] == digest(model)
    if not is_same and header["data"] == digest(former := model.former()):
        model, is_same = former, True
    saved = header["settings"]
    defaults: dict[str, Any] = {name: int(saved[name]) for name in SIZES if saved.get(name, "").isdecimal()}
    for sampler in (Exchange(), Hamiltonian(), Langevin(), Metropolis()):
        if is_same and saved.get("sampler") == repr(sampler):
            defaults["sampler"] = sampler
    return Recalled(model, defaults, header.get("choices", {}) if is_same and header["loops"] else None)


def open_checkpoint(
    path: FilePath | None, interval: float, model: Model, choices: dict[str, Any], init: Any, **settings: Any
) -> Checkpoint | None:
    """For the model as `recall` gave it, and the `choices` that then prepared it."""
    if path is None:
        return None
    if not interval >= 0:
        raise ValueError(f"checkpoint_interval must be a number of seconds, not {interval!r}.")
    theta = near_guess(model, init)
    settings |= {"init": init, "model": model.describe().variant}
    described = {name: digest(x) if isinstance(x, np.ndarray) else repr(x) for name, x in settings.items()}
    built = as_built(model)
    identity = Identity(model.parameter_names, digest(built), np.asarray(_probe(built, theta)), described)
    checkpoint = Checkpoint(path, identity, interval, choices)
    if "grid" in checkpoint.choices and "grid" not in choices:
        raise checkpoint.mismatch(["num_latent"])
    checkpoint.choices |= choices
    return checkpoint


def keeps_sampler_scores(model: Model, checkpoint: Checkpoint | None) -> bool:
    """False for a resumed run whose stored scores are not valid, which are then dropped from the checkpoint."""
    if not checkpoint or not model.describe().had_invalid_score:
        return True
    if "keeps_scores" not in checkpoint.choices:
        checkpoint.choices["keeps_scores"] = not checkpoint.loops
        # Later batches of draws were sized by those scores.
        kept = next((index + 1 for index, loop in enumerate(checkpoint.loops) if loop.stage == "sampling"), None)
        checkpoint.loops = [loop for loop in checkpoint.loops[:kept] if loop.stage != "scores"]
        for loop in checkpoint.loops:
            loop.buffers.pop("scores", None)
    return checkpoint.choices["keeps_scores"]

"""The role of a model that is made of others: its parts, and how its parameters give theirs."""

import abc
import collections
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.checks import as_real
from rvjax._core.identifiability import PRIOR_DECIDES
from rvjax._core.pytree import Pytree, float_dtype
from rvjax.models._base import Description, Model


class Point(NamedTuple):
    """A composite model at one point of its unconstrained space, without its parts' likelihoods."""

    log_density: jax.Array  # Jacobians included
    thetas: jax.Array  # of every part, end to end
    outputs: Any  # what `g` takes
    log_prior: jax.Array  # the share of the density that power-scaling takes for the prior
    log_likelihood: jax.Array  # that of any data outside the parts


class Quadratic(NamedTuple):
    """Near a part's posterior, its log-likelihood is about slope . theta - theta . curvature . theta / 2."""

    slope: np.ndarray
    curvature: np.ndarray


class Joint(Pytree, abc.ABC):
    """All that a sampler's program needs of a composite model, which is none of its parts' data."""

    @abc.abstractmethod
    def at(self, free: jax.Array) -> Point: ...

    def adapted(self, quadratics: list[Quadratic]) -> Self:
        """With coordinates that suit such likelihoods."""
        return self

    def moved_from(self, earlier: Self, free: jax.Array) -> jax.Array:
        """The coordinates of the point that had these before it was `adapted`."""
        return free


class Composite(Model):
    """Its posterior is sampled with a deterministic likelihood for each part: see `rvjax._inference.pooled`."""

    is_composite = True

    @abc.abstractmethod
    def parts(self) -> dict[str, Model]:
        """By what messages call them. Their priors only say where to simulate first."""

    @abc.abstractmethod
    def begin(self, likely: list[np.ndarray]) -> tuple[Joint, np.ndarray]:
        """Given as many likely thetas of each part. Chains start within a half of the point that it also gives."""

    def example(self) -> tuple[Joint, np.ndarray]:
        """What `begin` gives, for its shapes alone."""
        return self.begin([np.outer([0, 1], np.ones(len(part.parameter_names))) for part in self.parts().values()])

    def name_draws(self, draws: np.ndarray) -> tuple[Any, tuple[str, ...] | None]:
        """Unconstrained points as a result holds them, and their labels unless they are a dict."""
        return draws, self.parameter_names

    def describe(self) -> Description:
        return Description()

    def remarks_on_parts(self) -> tuple[str, ...]:
        """Their warnings, each once. Extreme data are trouble only if all are so, since the rest inform them."""
        parts, holders = self.parts(), collections.defaultdict(list)
        for name, model in parts.items():
            for note in model.notes():
                holders[note].append(name)
        return tuple(
            f"For {first}{f' and {len(rest)} more' * bool(rest)}: {note}"
            for note, (first, *rest) in holders.items()
            if PRIOR_DECIDES not in note or len(rest) + 1 == len(parts)
        )


def probe_parts(key: jax.Array, models: Sequence[Model]) -> jax.Array:
    """One number that depends on their users' functions."""
    kinds = {jax.tree.structure(model): model for model in models}.values()
    found = [model.probe(key, jnp.full(len(model.parameter_names), 0.3, float_dtype())) for model in kinds]
    return sum((jnp.nan_to_num(x, posinf=0, neginf=0).mean() for x in found if x is not None), jnp.zeros(()))


def as_theta(theta: Any, names: tuple[str, ...]) -> jax.Array:
    """With the parameters on its last axis. It may be a dict or a table by their names, or for one of them a number."""
    labels = list(theta.keys()) if hasattr(theta, "keys") else []
    if isinstance(theta, Mapping) or any(isinstance(label, str) for label in labels):
        if set(labels) != set(names):
            raise ValueError(f"theta needs an entry for each of {names} and no other, but it has {labels}.")
        return jnp.stack(jnp.broadcast_arrays(*(_as_floats(theta[name]) for name in names)), -1)
    rows = _as_floats(theta)
    rows = rows[..., None] if len(names) == 1 and rows.shape[-1:] != (1,) else rows
    if rows.shape[-1:] != (len(names),):
        raise ValueError(f"theta needs one value for each of {names} on its last axis, but has shape {rows.shape}.")
    return rows


def _as_floats(value: Any) -> jax.Array:
    return jnp.asarray(as_real("theta", value), float_dtype())


class _OwnPrior(Joint):
    def __init__(self, model: Model, thetas: np.ndarray) -> None:
        self.prior = model.prior
        self.space = model.free_space(np.median(thetas, 0).astype(float_dtype()))
        self.units = thetas.std(0).astype(float_dtype())

    def at(self, free: jax.Array) -> Point:
        theta = self.space.inverse(free * self.units)
        log_prior = self.prior.log_prob(theta)
        return Point(log_prior + self.space.log_jacobian(theta), theta, theta, log_prior, jnp.zeros_like(log_prior))


class Alone(Composite):
    """One model under its own prior."""

    def __init__(self, model: Model) -> None:
        self.parameter_names = model.parameter_names
        self.prior = model.prior
        self._model = model

    def parts(self) -> dict[str, Model]:
        return {"the model": self._model}

    def begin(self, likely: list[np.ndarray]) -> tuple[Joint, np.ndarray]:
        return _OwnPrior(self._model, likely[0]), np.zeros(len(self.parameter_names), float_dtype())

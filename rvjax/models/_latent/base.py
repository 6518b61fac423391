"""What samplers and scores ask of a latent-variable model.

The likelihood is a product over independent groups. A particle is a key, from which the model
draws one group's latents and their importance weight. For a state-space model there is one group,
and a whole run of the filter is one particle.
"""

import abc
import functools
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rvjax._core import random
from rvjax._core.pytree import Array
from rvjax._core.remarks import Remark
from rvjax._inputs.axes import Axis
from rvjax.models._base import Description, Family, Model

MAX_EXIT_SHARE = 2e-3
MAX_FORWARD_PARAMETERS = 4  # beyond these, reverse mode finds a score sooner


class Weights(NamedTuple):
    """Each shaped (groups, particles)."""

    log: jax.Array  # of an unbiased estimate of the group's likelihood
    exits: jax.Array  # the share of proposals that left the state space
    collapsed: jax.Array  # whether a filter's own weights fell on one particle

    @classmethod
    def of(cls, log: jax.Array) -> "Weights":
        dead = ~jnp.isfinite(log)
        return cls(jnp.where(dead, -jnp.inf, log), dead.astype(log.dtype), jnp.zeros(log.shape, bool))

    @classmethod
    def of_run(cls, log_weights: jax.Array) -> "Weights":
        """A filter's run as one particle, from its log weights (times, particles)."""
        total = (jax.nn.logsumexp(log_weights, axis=1) - float(np.log(log_weights.shape[1]))).sum()
        exits = jnp.isinf(log_weights).mean(1, dtype=total.dtype).max()
        return cls(total, exits, (jax.nn.softmax(log_weights).max(1) > 0.9).any())

    def is_collapsed(self) -> jax.Array:
        """Whether one particle holds nearly all the weight somewhere."""
        alone = (jax.nn.softmax(self.log).max(-1) > 0.9) & (self.log.shape[-1] >= 8)
        return alone.any() | (self.collapsed.mean(dtype=self.log.dtype) >= 0.5)


class LatentModel(Model):
    """A model whose likelihood is estimated by importance sampling of its latents."""

    _traits: ClassVar[tuple[str, ...]] = ()  # what its family adds to `Description.traits`

    @abc.abstractmethod
    def num_groups(self) -> int:
        """The independent factors of the likelihood."""

    @abc.abstractmethod
    def weigh(self, theta: jax.Array, keys: Array) -> Weights:
        """The particles' weights, for keys shaped (groups, particles, 2)."""

    @abc.abstractmethod
    def log_joint(self, theta: jax.Array, keys: Array, pathwise: bool) -> jax.Array:
        """(groups, particles). Its gradient is log p(x, y | theta)'s, with the latents held fixed.

        With `pathwise` the keys are held fixed instead, so the latents move with theta and the
        Jacobian enters. Either way Fisher's identity makes its posterior mean the score.
        """

    def latents(self, theta: jax.Array, keys: Array) -> Any:
        """Those of one particle in each group, for keys shaped (groups, 2), with a row for each of `labels`."""
        raise TypeError(f"A {type(self).__name__} does not give its latents.")

    def replicate(self, key: Array, theta: jax.Array, latents: Any) -> Any:
        """New data like the observed, from these latents, or for None from new ones."""
        raise TypeError(f"A {type(self).__name__} cannot simulate data.")

    def row_labels(self, of_data: bool) -> Remark:
        """The `Axis` of the rows of the latents, or of the data. It may be called under `jit`."""
        return Remark(Axis("data", np.arange(self.num_groups())))

    def labels(self, of_data: bool = False) -> np.ndarray:
        """`row_labels`, on the host."""
        return self.row_labels(of_data).value.labels

    def arrange(self, data: Any) -> Any:
        """Draws of `replicate`, laid out as the user gave the data. It is not for use in a program of the package."""
        return data

    def pool_size(self) -> int:
        """The fresh particles in a round of `draw_particles`."""
        return 3 if self.is_filter() else 8

    def draw_particles(self, key: Array, theta: jax.Array, rounds: ArrayLike) -> jax.Array:
        """One for each group, from its posterior. Each round picks among the last pick and a few fresh ones."""
        groups = self.num_groups()

        def resample(number: jax.Array, kept: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            round_key = random.fold_in(key, number)
            fresh = random.split(round_key, groups, self.pool_size())
            keys = jnp.concatenate([kept[0], fresh], axis=1)
            log_weights = jnp.concatenate([kept[1], self.weigh(theta, fresh).log], axis=1)
            pick = random.categorical(random.uniform(round_key, 0, (groups,), theta.dtype), log_weights)[:, None]
            return jnp.take_along_axis(keys, pick[..., None], 1), jnp.take_along_axis(log_weights, pick, 1)

        nothing = (jnp.zeros((groups, 1, 2), jnp.uint32), jnp.full((groups, 1), -jnp.inf, theta.dtype))
        return jax.lax.fori_loop(jnp.int32(0), rounds, resample, nothing)[0][:, 0]

    def draw_latents(self, key: Array, theta: jax.Array) -> Any:
        """From their posterior at theta. A filter's run has already resampled, so it needs fewer rounds."""
        return self.latents(theta, self.draw_particles(key, theta, 3 if self.is_filter() else 24))

    def has_pathwise(self) -> bool:
        """Whether the latents are smooth functions of theta for fixed keys."""
        return False

    def is_filter(self) -> bool:
        """Resampling makes the weight jump with theta, so keys cannot be kept across a move."""
        return False

    def needs_forward_mode(self) -> bool:
        """Reverse mode would carry NaN back from the dead particles inside a filter."""
        return False

    def probe(self, key: Array, theta: jax.Array) -> jax.Array:
        return self.plain().weigh(theta, random.split(key, self.num_groups(), 2)).log

    def sturdier(self) -> Self:
        """With any built proposal made safer in the tails, at the cost of noise."""
        return self

    def plain(self) -> Self:
        """With no safeguards in any built proposal."""
        return self

    def group_size(self) -> int:
        """Roughly, the numbers that one particle holds."""
        return 1

    def describe(self) -> Description:
        # A draw split over batches repeats its burn-in in each, so a batch holds a usual K whole.
        batch = int(np.clip(2**18 // (self.num_groups() * self.group_size()), 4 if self.is_filter() else 128, 1024))
        family = Family.FILTER if self.is_filter() else Family.LATENT_GROUPS
        return Description(family, batch_size=batch, traits=("latent", *["filter"] * self.is_filter(), *self._traits))

    def likelihood_score(self, theta: jax.Array, keys: Array, log_weights: jax.Array, pathwise: bool) -> jax.Array:
        """The weighted average of the particles' gradients."""
        shares, keys = live_particles(keys, log_weights)

        def average(point: jax.Array) -> jax.Array:
            return (shares * self.log_joint(point, keys, pathwise)).sum()

        # Forward mode stores nothing along a path, and compiles faster.
        is_forward = len(theta) <= MAX_FORWARD_PARAMETERS or self.needs_forward_mode()
        return (jax.jacfwd if is_forward else jax.grad)(average)(theta)

    def weigh_each(self, thetas: jax.Array, keys: Array) -> Weights:
        """`weigh` along a first axis of both, which a model may lay out better than `vmap` does."""
        return jax.vmap(self.weigh)(thetas, keys)

    def likelihood_scores(self, thetas: jax.Array, keys: Array, log_weights: jax.Array, pathwise: bool) -> jax.Array:
        """`likelihood_score`, likewise."""
        return jax.vmap(functools.partial(self.likelihood_score, pathwise=pathwise))(thetas, keys, log_weights)


def live_particles(keys: Array, log_weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Their shares and keys. A particle of weight zero may have a NaN gradient, so the best one stands in for it."""
    shares = jax.nn.softmax(log_weights)
    best = jnp.take_along_axis(keys, log_weights.argmax(-1)[..., None, None], axis=-2)
    return shares, jnp.where(shares[..., None] > 0, keys, best)


def check_pathwise(model: LatentModel, pathwise: bool | None) -> None:
    if pathwise and not model.has_pathwise():
        raise ValueError(
            "pathwise=True needs latents that are smooth functions of theta: an SDE, or a LatentVariable "
            "with reparameterised=True. Leave pathwise unset."
        )

"""Proposals in an unconstrained space, and how warm-up fits them.

The main move is a Crank-Nicolson step that leaves a fitted Student t invariant. It accepts about
twice as often as a random walk of the same size, and at full size it is an independence proposal.
A `Mixture` has several such components, for separate modes or the stretches of a ridge, and also jumps between them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.bounds import Unconstrain
from rvjax._core.checks import as_finite
from rvjax._core.gaussians import Gaussians
from rvjax._core.pytree import Array, Number, float_dtype, namespace
from rvjax.models._base import Model

_DEGREES_OF_FREEDOM = 6
_JUMP_SHARE, _WALK_SHARE = 0.5, 0.1  # of a mixture's moves
_EVEN_SHARE = 0.15  # of a mixture's weight, which all components share, so that a light one is still tried


class Proposal(NamedTuple):
    anchor: Array  # where the unconstrained space has its origin
    mean: Array
    scale: Array  # a square root of the covariance
    whitening: Array  # its inverse
    step_size: Array
    walk_share: Array  # the share of moves that are a plain random walk

    @classmethod
    def random_walk(cls, anchor: Array, scale: Array, step_size: float = 1.0) -> "Proposal":
        xp = namespace(anchor, scale)
        fields = (anchor, xp.zeros_like(anchor), scale, xp.linalg.inv(scale), step_size, 1.0)
        return cls(*(xp.asarray(field, float_dtype()) for field in fields))

    def space(self, model: Model) -> Unconstrain:
        return model.free_space(self.anchor)


class Mixture(NamedTuple):
    """As `Proposal`, with a first axis of components where they differ."""

    anchor: Array
    mean: Array
    scale: Array
    whitening: Array
    step_size: Array
    walk_share: Array
    log_weight: Array
    log_volume: Array

    @classmethod
    def of(cls, anchor: Array, parts: Gaussians, room: int | None = None) -> "Mixture":
        """With `room`, it is padded to so many components, so that any number share a program."""
        count = len(parts.weights)
        places = np.arange(room or count) % count
        weights = ((1 - _EVEN_SHARE) * parts.weights + _EVEN_SHARE / count) / np.bincount(places)
        _, means, scales = parts = parts.only(places)
        step = natural_step(len(anchor))
        fields = (anchor, means, scales, np.linalg.inv(scales), step, _WALK_SHARE, np.log(weights[places]))
        return cls(*(np.asarray(field, float_dtype()) for field in (*fields, parts.log_volumes())))

    def space(self, model: Model) -> Unconstrain:
        return model.free_space(self.anchor)

    def log_terms(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each component's part of the density at one point, up to a constant, and that point in its own sds."""
        white = (self.whitening * (free[None] - self.mean)[:, None]).sum(2)
        heights = -(_DEGREES_OF_FREEDOM + len(free)) / 2 * jnp.log(_DEGREES_OF_FREEDOM + (white**2).sum(1))
        return self.log_weight - self.log_volume + heights, white


def _step(proposal: Proposal | Mixture, white: jax.Array, normal: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A new whitened point, and whether the move was a random walk."""
    size = len(white)
    walk = (1 + jax.lax.erf(normal[size] / 2**0.5)) / 2 <= proposal.walk_share
    radius, noise = _DEGREES_OF_FREEDOM + white @ white, normal[:size]
    step = jnp.minimum(proposal.step_size, 1)
    spread = step * jnp.sqrt(radius / (normal[size + 1 :] ** 2).sum())
    return jnp.where(walk, white + proposal.step_size * noise, jnp.sqrt(1 - step**2) * white + spread * noise), walk


def _move(proposal: Proposal, free: jax.Array, normal: jax.Array, _: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A new unconstrained point, and the log ratio of the way back to the way there."""
    white = jnp.matmul(proposal.whitening, free - proposal.mean)
    moved, walk = _step(proposal, white, normal)
    ratio = (_DEGREES_OF_FREEDOM + moved @ moved) / (_DEGREES_OF_FREEDOM + white @ white)
    log_ratio = jnp.where(walk, 0, (_DEGREES_OF_FREEDOM + len(white)) / 2 * jnp.log(ratio))
    return jnp.add(proposal.mean, proposal.scale @ moved), log_ratio


def _move_among(mixture: Mixture, free: jax.Array, normal: jax.Array, picks: jax.Array) -> tuple[jax.Array, jax.Array]:
    """As `_move`. A jump keeps the whitened point and changes its component, which leaves the mixture invariant."""
    terms, whites = mixture.log_terms(free)
    home = random.categorical(picks[0], terms)
    moved, walk = _step(mixture, whites[home], normal)
    goal = jnp.where(
        ~walk & (picks[1] < _JUMP_SHARE), random.categorical(picks[2], jnp.asarray(mixture.log_weight)), home
    )
    new = jnp.asarray(mixture.mean)[goal] + jnp.asarray(mixture.scale)[goal] @ moved
    new_terms = mixture.log_terms(new)[0]
    log_ratio = jax.nn.logsumexp(terms) - jax.nn.logsumexp(new_terms)
    return new, log_ratio + jnp.where(walk, new_terms[home] - terms[home], 0)


def propose(
    key: Array, model: Model, positions: jax.Array, proposal: Proposal | Mixture
) -> tuple[jax.Array, jax.Array]:
    """New positions, and the log acceptance ratio without the likelihood.

    Where the prior is zero the ratio is minus infinity and the position is the old one, so that no
    simulator ever meets an impossible parameter.
    """
    size, space = positions.shape[1], proposal.space(model)
    kind: Any = _move_among if isinstance(proposal, Mixture) else _move

    def move(position: jax.Array, normal: jax.Array, picks: jax.Array) -> tuple[jax.Array, jax.Array]:
        free, log_ratio = kind(proposal, space.forward(position), normal, picks)
        new = space.inverse(free)
        log_ratio += (
            model.log_prior(new) + space.log_jacobian(new) - model.log_prior(position) - space.log_jacobian(position)
        )
        possible = log_ratio > -jnp.inf
        return jnp.where(possible, new, position), jnp.where(possible, log_ratio, -jnp.inf)

    normals = random.normal(key, 0, (len(positions), 2 * size + 1 + _DEGREES_OF_FREEDOM), positions.dtype)
    return jax.vmap(move)(positions, normals, random.uniform(key, 1, (len(positions), 3), positions.dtype))


def natural_step(size: int) -> float:
    """A good first step size once the proposal has the posterior's shape."""
    return min(1.0, 1.5 / size**0.5)


def adapt_step(proposal: Proposal, surplus: Array, number: Array) -> Proposal:
    """After step `number` of a window, whose acceptance rate was `surplus` above the target."""
    xp, dtype = namespace(proposal, surplus), proposal.step_size.dtype
    size = proposal.step_size * xp.exp(2 / xp.sqrt(xp.asarray(number, dtype) + 4) * surplus)
    return proposal._replace(step_size=xp.asarray(xp.minimum(size, xp.where(proposal.walk_share < 1, 1.0, 1e6)), dtype))


def refit(proposal: Proposal, free: Array, num_moves: Any, walk_share: Number) -> Proposal:
    """The proposal fitted to a window of unconstrained draws, shaped (any, parameters).

    With few accepted moves it stays close to the old one, at the size that one had adapted to.
    """
    xp, free, size = namespace(free), free.astype(float), free.shape[1]
    old = xp.asarray(proposal.scale, float)
    trust = num_moves / (num_moves + 5 * size)
    white = (free - free.mean(0)) @ xp.linalg.inv(old).T
    before = xp.minimum(xp.asarray(proposal.step_size, float) / natural_step(size), 10.0) ** 2
    covariance = trust * white.T @ white / len(white) + (1 - trust) * before * np.eye(size)
    fitted = Proposal.random_walk(proposal.anchor, old @ xp.linalg.cholesky(covariance), natural_step(size))
    dtype = fitted.scale.dtype
    return fitted._replace(mean=free.mean(0).astype(dtype), walk_share=xp.asarray(walk_share, dtype))


def as_scale(covariance: Any, size: int) -> np.ndarray:
    """A square root of a user's covariance."""
    matrix = as_finite("covariance", covariance).astype(float)
    if matrix.shape in ((), (size,)):
        matrix = np.eye(size) * matrix
    if matrix.shape != (size, size) or not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise ValueError(f"covariance must be a positive definite {size} x {size} matrix, or variances.")
    return np.linalg.cholesky(matrix)

"""What every form of a log-likelihood offers, and the region over which a simulated one holds."""

import abc
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.pytree import Array, Pytree, float_dtype
from rvjax.models._base import Model
from rvjax.priors import Flat

NUM_BATCHES = 32  # of independent simulations, whose spread gives the error
NUM_SHIFTS = NUM_BATCHES + 1  # the last is for the misfit of a polynomial
_BEYOND = 1e-3  # the share of a normal cloud that its region leaves out
_PAST_THE_FURTHEST = 1.15  # theta, the factor on its distance to which the region reaches at least
_LEAST_SPREAD, _LEAST_CORRELATION_GAP = 1e-4, 1e-4  # for parameters that are constant, or tied to others
_LEAST_CURVATURE = 0.01  # in the region's own units, so that no direction rises for ever


class Inspection(NamedTuple):
    """How far a log-likelihood can be trusted at one theta."""

    shifts: Array  # (NUM_SHIFTS,): independent changes in it, whose squares add up to its variance
    is_outside: Array


class Form(Pytree, abc.ABC):
    """A log-likelihood up to a constant, as a smooth function of one theta."""

    region: "Region"  # of all but an exact one

    @abc.abstractmethod
    def value(self, theta: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def inspect(self, theta: jax.Array) -> Inspection: ...

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value of each parameter that it covers."""
        centre, whitening, radius, _ = map(np.asarray, self.region)
        reach = radius * np.linalg.norm(np.linalg.inv(whitening), axis=0)
        return centre - reach, centre + reach

    def size(self) -> int:
        """Roughly, the numbers that `value` passes over."""
        return 1

    def padded(self, size: int) -> Self:
        """With the shapes that others of its kind have at that `size`, if it can take them."""
        return self

    def for_value(self) -> Self:
        """Without the arrays that only `inspect` reads."""
        return self


class Exact(Form):
    """That of a model with a closed form."""

    def __init__(self, model: Model) -> None:
        self.model = model._replace(prior=Flat())
        self.support = np.array(
            [np.broadcast_to(x, len(model.parameter_names)) for x in model.support()], float_dtype()
        )

    def value(self, theta: jax.Array) -> jax.Array:
        is_impossible = ((theta <= self.support[0]) | (theta >= self.support[1])).any()
        return jnp.where(is_impossible, -jnp.inf, self.model.log_likelihood(theta))

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        return np.asarray(self.support[0]), np.asarray(self.support[1])

    def inspect(self, theta: jax.Array) -> Inspection:
        return Inspection(jnp.zeros(NUM_SHIFTS, theta.dtype), jnp.zeros((), bool))


def spread_root(points: np.ndarray) -> np.ndarray:
    """A square root of their covariance, which is never singular."""
    centred = points - points.mean(0)
    scale = np.maximum(centred.std(0), _LEAST_SPREAD * np.maximum(np.abs(points).mean(0), _LEAST_SPREAD))
    correlation = (centred / scale).T @ (centred / scale) / len(points)
    np.fill_diagonal(correlation, 1 + _LEAST_CORRELATION_GAP)
    return scale[:, None] * np.linalg.cholesky(correlation)


def concave(curvature: np.ndarray, least: float = 0.0) -> np.ndarray:
    """The nearest symmetric matrix with no eigenvalue under `least`."""
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return vectors * np.maximum(values, least) @ vectors.T


class Region(NamedTuple):
    """An ellipsoid around the thetas that were simulated at."""

    centre: Array
    whitening: Array
    radius: Array
    curvature: Array  # minus the log-likelihood's Hessian, in whitened coordinates

    @classmethod
    def around(cls, thetas: np.ndarray, information: np.ndarray, stretch: float = 1.0) -> "Region":
        from scipy import stats

        centre, root = thetas.mean(0), spread_root(thetas)
        whitening = np.linalg.inv(root).T
        furthest = (((thetas - centre) @ whitening) ** 2).sum(1).max()
        radius = stretch * max(stats.chi2.isf(_BEYOND, len(centre)), furthest * _PAST_THE_FURTHEST**2) ** 0.5
        curvature = concave(root.T @ information @ root, _LEAST_CURVATURE)
        return cls(*(np.asarray(part, float_dtype()) for part in (centre, whitening, radius, curvature)))

    def whiten(self, theta: Array) -> Array:
        return (theta - self.centre) @ self.whitening

    def excludes(self, theta: Array) -> Array:
        return (self.whiten(theta) ** 2).sum() > self.radius**2

    def fall(self, theta: Array) -> jax.Array:
        """Zero inside. Beyond, it restores the curvature that the simulations cannot show, so no sampler runs away."""
        white = self.whiten(theta)
        share = 1 - self.radius * jax.lax.rsqrt(jnp.maximum((white**2).sum(), self.radius**2))
        return share**2 * (white @ self.curvature @ white) / 2

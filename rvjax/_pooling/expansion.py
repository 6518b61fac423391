"""A log-likelihood as a polynomial whose gradient is fitted to noisy scores by least squares.

It needs no overlap between thetas and no sufficient statistics. Where the thetas follow the posterior, what the fit
leaves out is nearly uncorrelated with the parameters, so it hardly moves their means.
"""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.pytree import Array, float_dtype
from rvjax._pooling.forms import NUM_BATCHES, Form, Inspection, Region

MAX_PARAMETERS = 16  # those whose cubic has at most `_MAX_TERMS`
LEAST_DEGREE = 3  # a quadratic has no skew, and no lower degree to be checked against
_MAX_TERMS, _MAX_DEGREE = 1000, 6
_EQUATIONS_PER_TERM = 12
_LEVEL_FROM = 3.5  # sds, beyond which the polynomial levels off and only a concave quadratic goes on
_PROBES, _MAX_LEVERAGE = 16, 8  # random fits that measure a theta's leverage; its limit, over the largest in the fit
# The misfit is taken to be this share of what the highest degree adds, and so many sds for a heavy tail that is cut
# short, as on a count regression. No benchmark refits these two.
_MISFIT_GAP, _MISFIT_TAIL = 0.5, 0.02
_AT_ONCE = 2**21  # numbers in a part of the design


def _count_terms(size: int, degree: int) -> int:
    return math.comb(size + degree, degree) - 1


def points_for(size: int, degree: int) -> int:
    """How many distinct thetas that degree needs."""
    return -(-_EQUATIONS_PER_TERM * _count_terms(size, degree) // size)


@functools.cache
def _factors(size: int, degree: int) -> np.ndarray:
    """(degree, terms): each monomial's factors, among a one and then the coordinates. Lower degrees come first."""
    return np.array(list(itertools.combinations_with_replacement(range(size + 1), degree))[1:]).T


def _levelling(white: Array) -> Array:
    """The factor that keeps each coordinate within `_LEVEL_FROM`."""
    return (1 + (white / _LEVEL_FROM).clip(-1e3, 1e3) ** 8) ** -0.125


def _factor_values(white: np.ndarray, degree: int) -> np.ndarray:
    """(points, degree, terms)"""
    return np.column_stack([np.ones(len(white)), white * _levelling(white)])[:, _factors(white.shape[1], degree)]


def _design(white: np.ndarray, degree: int) -> np.ndarray:
    """The monomials' gradients, shaped (points * parameters, terms)."""
    count, size = white.shape
    factors, values = _factors(size, degree), _factor_values(white, degree)
    gradients = np.zeros((count, size + 1, factors.shape[1]))
    for place, own in enumerate(factors):
        gradients[:, own, np.arange(len(own))] += np.delete(values, place, 1).prod(1)
    return (gradients[:, 1:] * _levelling(white)[..., None] ** 9).reshape(count * size, -1)


class Expansion(Form):
    """A concave quadratic, and a polynomial of the highest degree that the points allow.

    Args:
        thetas: (points, parameters).
        scores: An unbiased estimate of the gradient at each.
        batches: Each point's, from 0 to `NUM_BATCHES`. They must be independent.
        information: Roughly, minus the Hessian. It shapes the tails.
    """

    static = ("degree",)

    def __init__(self, thetas: np.ndarray, scores: np.ndarray, batches: np.ndarray, information: np.ndarray) -> None:
        count, size = len(np.unique(thetas, axis=0)), thetas.shape[1]
        fitting = (k for k in range(1, _MAX_DEGREE + 1) if _count_terms(size, k) <= _MAX_TERMS)
        self.degree = max((k for k in fitting if points_for(size, k) <= count), default=1)
        self.region = Region.around(thetas, information)
        white = np.asarray(self.region.whiten(thetas))
        targets = np.linalg.solve(self.region.whitening.astype(float), scores.T).T + white @ self.region.curvature
        slope = targets.mean(0)
        fitted = (slope, *_fit(white, targets - slope, batches, self.degree))
        self.slope, self.coefficients, self.shifts, self.probes = (x.astype(float_dtype()) for x in fitted)

    def _monomials(self, white: Array) -> jax.Array:
        # Matrix products pick the factors, since the gradient of a gather is slow.
        pickers = np.eye(len(white) + 1, dtype=white.dtype)[:, _factors(len(white), self.degree)]
        first, *rest = jnp.tensordot(jnp.pad(white * _levelling(white), (1, 0), constant_values=1), pickers, 1)
        return math.prod(rest, start=first)

    def value(self, theta: jax.Array) -> jax.Array:
        white = self.region.whiten(theta)
        monomials = self._monomials(white)
        # Away from the thetas of the fit, even inside the region, a polynomial may rise to a false mode. Its growth
        # there is divided out, and the value is lowered.
        excess = jax.nn.softplus(4 * jnp.log(self._leverage(monomials) + 1e-6))
        quadratic = white @ (self.slope - self.region.curvature @ white / 2)
        return quadratic + monomials @ self.coefficients * jnp.exp(-excess / 8) - excess

    def _leverage(self, monomials: jax.Array) -> jax.Array:
        """Over its limit."""
        return ((monomials @ self.probes) ** 2).sum()

    def inspect(self, theta: jax.Array) -> Inspection:
        monomials = self._monomials(self.region.whiten(theta))
        leverage = self._leverage(monomials)
        shifts = monomials @ self.shifts / jnp.maximum(leverage, 1) ** 0.5
        return Inspection(shifts, self.region.excludes(theta) | (leverage > 1))

    def size(self) -> int:
        return self.probes.size


def _fit(white: np.ndarray, targets: np.ndarray, batches: np.ndarray, degree: int) -> tuple[np.ndarray, ...]:
    """The coefficients; their shifts, for each batch and then for the misfit; and those of fits to noise."""
    size = white.shape[1]
    terms = _count_terms(size, degree)
    parts = [
        (batch, part)
        for batch in range(NUM_BATCHES)
        for members in [np.flatnonzero(batches == batch)]
        for part in np.array_split(members, 1 + len(members) * size * terms // _AT_ONCE)
        if len(part)
    ]
    gram, moments = np.zeros((terms, terms)), np.zeros(terms)
    generator, noise = np.random.default_rng(0), np.zeros((terms, _PROBES))
    for _, part in parts:
        design = _design(white[part], degree)
        gram += design.T @ design
        moments += design.T @ targets[part].ravel()
        noise += design.T @ generator.normal(size=(len(design), _PROBES))
    gram += np.diag(1e-9 * gram.diagonal() + 1e-12)
    coefficients = np.linalg.solve(gram, moments)

    surplus, probes, furthest = np.zeros((terms, NUM_BATCHES)), np.linalg.solve(gram, noise), 0.0
    for batch, part in parts:
        design = _design(white[part], degree)
        surplus[:, batch] += design.T @ (targets[part].ravel() - design @ coefficients)
        furthest = max(furthest, ((_factor_values(white[part], degree).prod(1) @ probes) ** 2).sum(1).max())
    # Residuals are smaller than errors, by what the fit has absorbed.
    inflation = NUM_BATCHES / (NUM_BATCHES - 1) / (1 - min(terms / targets.size, 0.5))
    gap = np.zeros(terms)
    if degree >= LEAST_DEGREE:
        lower = _count_terms(size, degree - 1)
        gap = coefficients - np.pad(np.linalg.solve(gram[:lower, :lower], moments[:lower]), (0, terms - lower))
    # The quadratic cuts a heavy tail short, which moves the mean against the skew.
    skew = (white * (white**2).sum(1, keepdims=True)).mean(0)
    misfit = _MISFIT_GAP * gap
    misfit[:size] += _MISFIT_TAIL * skew / max(np.linalg.norm(skew), 1)
    shifts = np.column_stack([np.linalg.solve(gram, surplus) * inflation**0.5, misfit])
    return coefficients, shifts, probes / (_MAX_LEVERAGE * furthest) ** 0.5

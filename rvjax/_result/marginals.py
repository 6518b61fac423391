"""Values whose means are marginal distribution functions and densities.

Polynomials cannot cancel the jump of an indicator. The solution f of the normal Stein equation
f' - z f = 1(z <= a) - Phi(a) can, and is continuous, so f' + f u is a valid control for any posterior.
What is left, Phi(a) - f(z) (z + u), is constant when the marginal is normal. Its derivative in a
estimates the density without bias.
"""

import math

import jax
import numpy as np

from rvjax._core.bounds import Unconstrain
from rvjax._core.pytree import namespace, numpy_promotion
from rvjax._result import views
from rvjax._result.estimate import Estimate
from rvjax._result.spikes import spiked_columns


class Marginals:
    """Arrays of values are shaped (chains, draws, points, parameters)."""

    @numpy_promotion()
    def __init__(self, result: Estimate) -> None:
        """It alone may be traced."""
        xp = namespace(result)
        self.draws, scores = views.per_draw(result, result.draws), views.per_draw(result, result.scores)
        weights = views.weights(result)
        self.weights = weights.reshape(-1) / weights.sum(dtype=float)
        self.has_spikes = spiked_columns(result.details) is not None
        size = self.draws.shape[-1]
        rows = self.draws.reshape(-1, size)
        limits = views.bounds(result) or (np.full(size, -np.inf), np.full(size, np.inf))
        self.space = Unconstrain(*(xp.asarray(x, rows.dtype) for x in (*limits, self.weights @ rows)))
        free, scores, _ = (xp.asarray(x, float) for x in _unconstrain(self.space, rows, scores.reshape(-1, size)))
        self.centre = self.weights @ free
        covariance = xp.atleast_2d(xp.cov(free.T, aweights=self.weights))
        self.scale = xp.sqrt(xp.maximum(covariance.diagonal(), 1e-300))
        self.z = (free - self.centre) / self.scale
        # Along the regression of all parameters on one, the score of a normal posterior is exactly -z.
        self.surprise = self.z + scores @ covariance / self.scale

    def _standardise(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """The points in z, whether they lie inside the bounds, and dz / dtheta there."""
        inside = (points > self.space.low) & (points < self.space.high)
        safe = np.where(inside, points, self.space.anchor).astype(self.draws.dtype)
        free, _, slope = (np.asarray(x, float) for x in _unconstrain(self.space, safe, safe))
        return np.clip((free - self.centre) / self.scale, -30, 30), inside, 1 / (slope * self.scale)

    def _pieces(self, a: np.ndarray) -> tuple[np.ndarray, ...]:
        """Which draws are at or below `a`, and the log of their tail's mass over their density."""
        from scipy.special import log_ndtr

        z = self.z[:, None]
        below = z <= a
        return below, log_ndtr(np.where(below, z, -z)) + z**2 / 2 + math.log(2 * math.pi) / 2

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(*self.draws.shape[:2], *values.shape[1:])

    def cdf(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The indicators, and their best mix with the smooth values."""
        from scipy.special import log_ndtr, ndtr

        if self.has_spikes:  # Stein's identity fails across them
            return ((self.draws[:, :, None] <= points) * 1.0,) * 2
        a, inside, _ = self._standardise(points)
        below, log_ratio = self._pieces(a)
        control = ndtr(a) - np.exp(log_ratio + log_ndtr(np.where(below, -a, a))) * self.surprise[:, None] - below
        centred = control - np.tensordot(self.weights, control, 1)
        spread = np.maximum(np.tensordot(self.weights, centred**2, 1), 1e-300)
        share = np.clip(-np.tensordot(self.weights, centred * below, 1) / spread, 0, 1)
        plain = np.where(inside, below, points >= self.space.high).astype(float)
        return self._shaped(plain), self._shaped(plain + np.where(inside, share, 0) * control)

    def density(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A kernel density estimate's values, for comparison, and the unbiased ones."""
        a, inside, stretch = self._standardise(points)
        below, log_ratio = self._pieces(a)
        smooth = np.exp(-(a**2) / 2) + np.where(below, 1, -1) * np.exp(log_ratio - a**2 / 2) * self.surprise[:, None]
        width = 1.06 * (self.weights**2).sum() ** 0.2
        plain = np.exp(-(((self.z[:, None] - a) / width) ** 2) / 2) / width
        factor = inside * stretch / math.sqrt(2 * math.pi)
        return self._shaped(plain * factor), self._shaped(smooth * factor)

    def sample_quantiles(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(levels, parameters), and the slope of the quantile function there."""
        rows = self.draws.reshape(len(self.weights), -1).astype(float)
        gap = 0.3 * np.minimum(levels, 1 - levels)
        low, middle, high = (
            np.quantile(rows, at, axis=0, weights=self.weights, method="inverted_cdf")
            for at in (levels - gap, levels, levels + gap)
        )
        is_at_spike = self.has_spikes & (middle == 0)
        return middle, np.where(is_at_spike, 0, high - low) / (2 * gap[:, None])


@jax.jit
def _unconstrain(space: Unconstrain, rows: jax.Array, scores: jax.Array) -> tuple[jax.Array, ...]:
    return jax.vmap(lambda row, score: (space.forward(row), space.score(row, score), space.slope(row)))(rows, scores)

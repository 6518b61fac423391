"""A log-likelihood from simulated statistics, pooled over their thetas by multistate importance sampling.

With weights w, log p(y | theta) is -logsumexp(log w + (s - s(y)) . theta), up to a constant. With missing data, the
same sum over simulations given the observed part is added.
References: Geyer (1994), Estimating normalizing constants and reweighting mixtures; Shirts and Chodera (2008),
Statistically optimal analysis of samples from multiple equilibrium states.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.pytree import Array, float_dtype
from rvjax._pooling.forms import NUM_BATCHES, NUM_SHIFTS, Form, Inspection, Region
from rvjax._pooling.simulations import SNAPSHOTS, Simulations

_FEWEST_EFFECTIVE = 10  # simulations, that must share the weight at a theta inside the region
_STRETCH = 1.5  # on the region: where the statistics saturate, as in a complete graph, the weights hold far out
_RESOLUTION = 1e-3  # in sds: statistics that differ by less are one row
_NO_WEIGHT = -1e30
_RIDGE = 1e-2  # in simulations. It holds the constant that is free, and any theta that overlaps with no other
_MAX_STEPS, _CONVERGED = 60, 1e-2


class Rows(NamedTuple):
    """The distinct statistics of one source."""

    mean: Array  # (parameters,), less the data's
    statistics: Array  # (parameters, rows), less that mean
    log_weights: Array  # at the region's centre
    rarity: Array | None  # one over the simulations in each row
    shifts: Array | None  # (rows, NUM_SHIFTS), in the log weights

    def log_terms(self, offset: Array) -> Array:
        return self.log_weights + offset @ self.statistics

    def padded(self, size: int) -> "Rows":
        extra = (0, size - len(self.log_weights))
        return Rows(
            self.mean,
            np.pad(self.statistics, ((0, 0), extra)),
            np.pad(self.log_weights, extra, constant_values=_NO_WEIGHT),
            None if self.rarity is None else np.pad(self.rarity, extra),
            None if self.shifts is None else np.pad(self.shifts, (extra, (0, 0))),
        )


class Bank(Form):
    """For a model that is linear in theta. `sources` are as in `GibbsModel.sources`."""

    def __init__(self, simulations: Simulations) -> None:
        thetas, places = np.unique(simulations.thetas.astype(float), axis=0, return_inverse=True)
        self.region = Region.around(simulations.thetas.astype(float), simulations.information(), _STRETCH)
        design = (thetas - self.region.centre, places.ravel(), simulations.batches())
        self.sources = tuple(_pool(excess, *design) for excess in simulations.excess)

    def value(self, theta: jax.Array) -> jax.Array:
        offset = theta - self.region.centre
        model, *given_data = (offset @ rows.mean + jax.nn.logsumexp(rows.log_terms(offset)) for rows in self.sources)
        return sum(given_data) - model - self.region.fall(theta)

    def inspect(self, theta: jax.Array) -> Inspection:
        shifts, is_outside = jnp.zeros(NUM_SHIFTS, theta.dtype), self.region.excludes(theta)
        for sign, rows in zip((-1, 1), self.sources, strict=False):
            assert rows.shifts is not None and rows.rarity is not None
            shares = jax.nn.softmax(rows.log_terms(theta - self.region.centre))
            shifts += sign * (shares @ rows.shifts)
            is_outside |= shares**2 @ rows.rarity > 1 / _FEWEST_EFFECTIVE
        return Inspection(shifts, is_outside)

    def size(self) -> int:
        return max(len(rows.log_weights) for rows in self.sources)

    def padded(self, size: int) -> Self:
        return self._replace(sources=tuple(rows.padded(size) for rows in self.sources))

    def for_value(self) -> Self:
        return self._replace(sources=tuple(rows._replace(rarity=None, shifts=None) for rows in self.sources))


def _pool(excess: np.ndarray, offsets: np.ndarray, places: np.ndarray, batches: np.ndarray) -> Rows:
    """`excess` is (replicas, snapshots, parameters). Each replica has a place among the `offsets`, and a batch."""
    every = excess.reshape(-1, excess.shape[2]).astype(float)
    spread = np.sqrt(np.median(excess.var(1), 0))
    cells = np.round(every / np.where(spread > 0, _RESOLUTION * spread, 1e-6 * np.abs(every).max(0) + 1e-30))
    _, firsts, row_of = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    mean = np.median(every, 0)
    statistics = every[firsts] - mean

    seen = _tally(row_of.ravel(), np.repeat(batches, SNAPSHOTS))  # (rows, batches)
    made = SNAPSHOTS * _tally(places, batches)  # (thetas, batches)
    counts, sizes = seen.sum(1), made.sum(1)
    sums = np.stack([np.bincount(places, column) for column in (excess.mean(1) - mean).T], 1)
    guess = (offsets * sums).sum(1) * SNAPSHOTS / sizes / 2  # the trapezoid rule, from the centre
    energies = (offsets @ statistics.T + (np.log(sizes) - guess)[:, None]).astype(np.float32)
    origins, log_mixture, hessian = _solve(energies, counts, sizes)

    # The first-order effect of each batch's surplus in each row, directly and through the thetas' constants.
    surplus = seen - counts[:, None] * (origins.T @ (made / sizes[:, None]))
    shifts = surplus / counts[:, None] + origins.T @ np.linalg.solve(hessian, origins @ surplus).astype(np.float32)
    shifts = np.pad(shifts * (NUM_BATCHES / (NUM_BATCHES - 1)) ** 0.5, ((0, 0), (0, NUM_SHIFTS - NUM_BATCHES)))
    log_weights = np.log(counts) - log_mixture
    parts = (mean, statistics.T, log_weights - np.logaddexp.reduce(log_weights), 1 / counts, shifts)
    return Rows(*(np.ascontiguousarray(part, float_dtype()) for part in parts))


def _tally(places: np.ndarray, batches: np.ndarray) -> np.ndarray:
    counts = np.bincount(places * NUM_BATCHES + batches, minlength=(places.max() + 1) * NUM_BATCHES)
    return counts.reshape(-1, NUM_BATCHES).astype(np.float32)


def _solve(energies: np.ndarray, counts: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Finds each theta's log constant, by damped Newton steps on a convex loss.

    It gives each row's chance of coming from each theta, its log density under their mixture, and the loss's Hessian.
    """

    def at(constants: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        origins = energies - constants.astype(np.float32)[:, None]
        peak = origins.max(0)
        np.exp(np.maximum(origins - peak, -30, out=origins), out=origins)  # tinier products are slow in float32
        total = origins.sum(0)
        log_mixture = peak + np.log(total, dtype=float)
        return counts @ log_mixture + sizes @ constants, np.divide(origins, total, out=origins), log_mixture

    constants = np.zeros(len(sizes))
    loss, origins, log_mixture = at(constants)
    for _ in range(_MAX_STEPS):
        weighted = origins * np.sqrt(counts)
        overlap = (weighted @ weighted.T).astype(float)
        hessian = np.diag(overlap.sum(1) + _RIDGE) - overlap
        gradient = sizes - overlap.sum(1)
        step = -np.linalg.solve(hessian + np.diag(np.abs(gradient)) / 8, gradient)  # a far theta moves by about 8
        if -gradient @ step < _CONVERGED:
            break
        trials = ((share, at(constants + share * step)) for share in 0.25 ** np.arange(4))
        if (better := next((trial for trial in trials if trial[1][0] < loss), None)) is None:
            break
        constants = constants + better[0] * step
        loss, origins, log_mixture = better[1]
    return origins, log_mixture, hessian

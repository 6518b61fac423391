"""Exact answers for `series`, in NumPy alone: a Kalman filter, the forward algorithm and quadrature."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from benchmarks import exact, series

Density = Callable[[np.ndarray], np.ndarray]


class Posterior(NamedTuple):
    points: np.ndarray
    weights: np.ndarray
    log_evidence: float
    error: float = 0.0  # of a mean in sds, or of the log evidence

    @property
    def mean(self) -> np.ndarray:
        return self.weights @ self.points

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(self.weights @ (self.points - self.mean) ** 2)


def _normalise(points: np.ndarray, log_weights: np.ndarray) -> Posterior:
    return Posterior(points, special.softmax(log_weights), float(special.logsumexp(log_weights)))


def _laplace(log_density: Density, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mode = optimize.minimize(lambda point: -log_density(point[None])[0], start).x
    steps = 1e-3 * np.eye(len(mode))
    corners = [
        log_density((mode + a * steps[:, None] + b * steps).reshape(-1, len(mode))) * a * b
        for a in (1, -1)
        for b in (1, -1)
    ]
    return mode, np.linalg.cholesky(np.linalg.inv(-sum(corners).reshape(steps.shape) / 4e-6))


def on_grid(log_density: Density, start: np.ndarray, count: int, reach: float) -> Posterior:
    """Within `reach` sds of the mode."""
    mode, root = _laplace(log_density, start)
    white = exact.grid(*[(-reach, reach, count)] * len(mode))
    points = mode + white[np.linalg.norm(white, axis=1) < reach] @ root.T
    return _normalise(points, log_density(points) + np.log(root.diagonal() * 2 * reach / count).sum())


def by_sobol(log_density: Density, start: np.ndarray, power: int) -> Posterior:
    """Its error is scaled from the spread between scramblings of 2^15 points."""
    mode, root = _laplace(log_density, start)
    white = stats.t.ppf(stats.qmc.Sobol(len(mode), seed=0).random_base2(power), 7)
    points = mode + white @ root.T
    values = np.concatenate([log_density(part) for part in np.array_split(points, len(points) // 256)])
    log_weights = values - stats.t.logpdf(white, 7).sum(1) + np.log(root.diagonal()).sum() - power * np.log(2)
    return _normalise(points, log_weights)._replace(error=7e-4 * 2 ** (0.7 * (15 - power)))


def kalman(points: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The local level's log-likelihood, and its smoothed means and variances (times, points). NaN is a gap."""
    noise, step = np.exp(2 * points.T)
    mean, variance, total, filtered = series.NILE_START[0] + 0 * step, series.NILE_START[1] ** 2 - step, 0 * step, []
    for value in y:
        variance = variance + step
        if not np.isnan(value):
            total = total + stats.norm.logpdf(value, mean, np.sqrt(variance + noise))
            mean, variance = (
                mean + variance / (variance + noise) * (value - mean),
                variance * noise / (variance + noise),
            )
        filtered.append((mean, variance))
    smoothed = [filtered[-1]]
    for mean, variance in filtered[-2::-1]:
        gain, (later, spread) = variance / (variance + step), smoothed[-1]
        smoothed.append((mean + gain * (later - mean), variance + gain**2 * (spread - variance - step)))
    return total, *np.moveaxis(smoothed[::-1], 1, 0)


@functools.cache
def nile() -> Posterior:
    return on_grid(
        lambda at: kalman(at, series.flows())[0] + stats.norm.logpdf(at, *series.NILE_PRIOR).sum(1),
        series.NILE_PRIOR[0],
        50,
        9,
    )


def forward_backward(points: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two regimes' log-likelihood, and the smoothed probability of the second (times, points)."""
    stay, rates = special.expit(points[:, 2:]), points[:, :2]
    seen = np.exp(y[:, None, None] * rates - np.exp(rates) - special.gammaln(y + 1)[:, None, None])
    chances, total, filtered = np.full(stay.shape, 0.5), 0.0, []
    for row in seen:
        total = total + np.log((chances * row).sum(1))
        filtered.append(now := chances * row / (chances * row).sum(1, keepdims=True))
        chances = now * stay + (now * (1 - stay))[:, ::-1]
    later, smoothed = np.ones(stay.shape), []
    for now, row in zip(filtered[::-1], seen[::-1], strict=True):
        smoothed.append((now * later)[:, 1] / (now * later).sum(1))
        later = row * later / (row * later).sum(1, keepdims=True)
        later = stay * later + (1 - stay) * later[:, ::-1]
    return total, np.array(smoothed[::-1])


@functools.cache
def earthquakes(power: int = 17) -> Posterior:
    """The likelihood is the same with the regimes swapped, and the prior leaves that order about 3%."""

    def log_prior(at: np.ndarray) -> np.ndarray:
        return stats.norm.logpdf(at, *series.EARTHQUAKE_PRIOR).sum(1)

    found = by_sobol(
        lambda at: forward_backward(at, series.EARTHQUAKES)[0] + log_prior(at), series.EARTHQUAKE_PRIOR[0], power
    )
    is_kept = (found.points[:, 0] < found.points[:, 1]) & (found.weights > 0)
    points, logs = found.points[is_kept], np.log(found.weights[is_kept]) + found.log_evidence
    swapped = points[:, [1, 0, 3, 2]]
    both = _normalise(np.vstack([points, swapped]), np.append(logs, logs + log_prior(swapped) - log_prior(points)))
    return both._replace(error=found.error)


def volatility_log_likelihood(points: np.ndarray, y: np.ndarray) -> np.ndarray:
    """By a filter on a grid of log variances."""
    nodes, width = np.linspace(-4.5, 4, 100, retstep=True)
    level, persistence, step = points[:, :1], np.tanh(points[:, 1:2]), np.exp(points[:, 2:])
    means = level + persistence * (nodes - level)
    moves = special.softmax(-(((nodes - means[..., None]) / step[..., None]) ** 2) / 2, axis=2)
    chances, total = stats.norm.pdf(nodes, level, step / np.sqrt(1 - persistence**2)) * width, 0.0
    for seen in stats.norm.pdf(y[:, None], 0, np.exp(nodes / 2)):
        total = total + np.log(mass := chances @ seen)
        chances = ((chances * seen / mass[:, None])[:, None] @ moves)[:, 0]
    return total


@functools.cache
def volatility() -> Posterior:
    def log_density(at: np.ndarray) -> np.ndarray:
        parts = [volatility_log_likelihood(part, series.returns()) for part in np.array_split(at, 1 + len(at) // 12)]
        return np.concatenate(parts) + stats.norm.logpdf(at, *series.VOLATILITY_PRIOR).sum(1)

    return on_grid(log_density, series.VOLATILITY_PRIOR[0], 28, 12.25)  # the mean has a long tail at high persistence


def patients(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each one's log-likelihood and mean intercept (points, patients), by Gauss-Hermite nodes about the mode."""
    data, (nodes, weights) = series.seizures(), np.polynomial.hermite_e.hermegauss(16)
    fixed, precision = np.einsum("gvk,pk->pgv", data["x"], points[:, :-1]), np.exp(-2 * points[:, -1:])
    count, rate = data["y"].sum(1), np.exp(fixed).sum(2)
    mode = np.log((count + 0.5) / rate)
    for _ in range(8):
        curvature = rate * np.exp(mode) + precision
        mode = mode + (count - rate * np.exp(mode) - precision * mode) / curvature
    z = mode + nodes[:, None, None] / np.sqrt(curvature)
    terms = count * z - rate * np.exp(z) - precision * z**2 / 2 + (nodes**2 / 2 + np.log(weights))[:, None, None]
    rest = (data["y"] * fixed - special.gammaln(data["y"] + 1)).sum(2) + np.log(precision / curvature / (2 * np.pi)) / 2
    return special.logsumexp(terms, 0) + rest, (special.softmax(terms, 0) * z).sum(0)


@functools.cache
def epilepsy(power: int = 17) -> Posterior:
    return by_sobol(
        lambda at: patients(at)[0].sum(1) + stats.norm.logpdf(at, 0, series.EPILEPSY_SD).sum(1), np.zeros(7), power
    )


POSTERIORS = {"Nile": nile, "volatility": volatility, "epil": epilepsy, "earthquakes": earthquakes}

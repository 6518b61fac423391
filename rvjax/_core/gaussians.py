"""Weighted normal components on the host, which describe a posterior that one normal cannot."""

from typing import NamedTuple

import numpy as np

_MOST_ROWS, _EM_STEPS = 2048, 12
_LINKED = 4.5  # sds between two components, within which they are one mode
_WORTH_A_SPLIT = 0.04  # in held-out log-density for each draw


class Gaussians(NamedTuple):
    weights: np.ndarray  # (components,)
    means: np.ndarray  # (components, parameters)
    scales: np.ndarray  # lower triangular roots of the covariances

    @classmethod
    def of(cls, rows: np.ndarray) -> "Gaussians":
        """One, fitted to rows shaped (any, parameters)."""
        centred = rows - rows.mean(0, dtype=float)
        covariance = centred.T @ centred / len(rows)
        floor = 1e-9 * covariance.diagonal() + (1e-7 * np.abs(rows).mean(0)) ** 2 + 1e-30
        return cls(np.ones(1), rows.mean(0, dtype=float)[None], np.linalg.cholesky(covariance + np.diag(floor))[None])

    def joined(self, *others: "Gaussians") -> "Gaussians":
        return Gaussians(*map(np.concatenate, zip(self, *others, strict=True)))

    def only(self, chosen: np.ndarray) -> "Gaussians":
        return Gaussians(*(field[chosen] for field in self))

    def weighted(self, weights: np.ndarray) -> "Gaussians":
        return self._replace(weights=weights / weights.sum())

    def squared_distances(self, rows: np.ndarray) -> np.ndarray:
        """(components, rows), in each one's own sds."""
        return (((rows - self.means[:, None]) @ np.linalg.inv(self.scales).swapaxes(1, 2)) ** 2).sum(2)

    def log_volumes(self) -> np.ndarray:
        return np.log(np.diagonal(self.scales, axis1=1, axis2=2)).sum(1)

    def log_terms(self, rows: np.ndarray) -> np.ndarray:
        """(components, rows), up to one constant."""
        return (np.log(self.weights + 1e-300) - self.log_volumes())[:, None] - self.squared_distances(rows) / 2

    def log_density(self, rows: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(self.log_terms(rows))

    def nearest(self, rows: np.ndarray) -> np.ndarray:
        """Each row's component, whatever their weights."""
        return (self.log_volumes()[:, None] + self.squared_distances(rows) / 2).argmin(0)

    def groups(self, rows: np.ndarray) -> np.ndarray:
        """A number for each, which those share that overlap or both hold one of these draws, as along a ridge."""
        covariances = self.scales @ self.scales.swapaxes(1, 2)
        gaps = (self.means[:, None] - self.means)[..., None]
        squares = (gaps * np.linalg.solve((covariances[:, None] + covariances) / 2, gaps)).sum((2, 3))
        holds = 1.0 * (self.squared_distances(rows) < 4 + 2 * rows.shape[1])
        are_linked, labels = (squares < _LINKED**2) | (holds @ holds.T > 0), np.arange(len(squares))
        for _ in labels:
            labels = np.where(are_linked, labels, len(labels)).min(1)
        return np.unique(labels, return_inverse=True)[1]


def fit_gaussians(training: np.ndarray, held_out: np.ndarray, most: int) -> tuple[Gaussians, float]:
    """As many as predict the held-out rows best, and their gain over one in mean log-density."""
    training, held_out = (rows[:: -(-len(rows) // _MOST_ROWS)].astype(float) for rows in (training, held_out))
    best = fit = Gaussians.of(training)
    # A broad share keeps a few rows that lie outside all components from deciding.
    alone, gain = best.log_density(held_out), 0.0
    while 2 * len(fit.weights) <= most and len(training) >= 20 * len(fit.weights) * (training.shape[1] + 1):
        fit = _improve(_halves(fit, training), training)
        found = float((np.logaddexp(fit.log_density(held_out) + np.log(0.98), alone + np.log(0.02)) - alone).mean())
        if found > gain + _WORTH_A_SPLIT:
            best, gain = fit, found
        elif found < _WORTH_A_SPLIT:
            break
    return (_improve(best, np.concatenate([training, held_out])) if gain else best), gain


def _shares(fit: Gaussians, rows: np.ndarray) -> np.ndarray:
    terms = fit.log_terms(rows)
    return np.exp(terms - np.logaddexp.reduce(terms))


def _halves(fit: Gaussians, rows: np.ndarray) -> Gaussians:
    """Each cut across its longest axis, with the parameters in units of their overall spread."""
    units = np.maximum(rows.std(0), 1e-30)
    axes = np.linalg.svd(fit.scales / units[:, None])[0]
    sides = np.einsum("krd,kd->kr", (rows - fit.means[:, None]) / units, axes[..., 0]) > 0
    shares = _shares(fit, rows)
    return _moments(np.concatenate([shares * sides, shares * ~sides]), rows, fit.joined(fit))


def _improve(fit: Gaussians, rows: np.ndarray) -> Gaussians:
    for _ in range(_EM_STEPS):
        fit = _moments(_shares(fit, rows), rows, fit)
    return fit


def _moments(shares: np.ndarray, rows: np.ndarray, before: Gaussians) -> Gaussians:
    """Each counts a few rows from its earlier self, so that none collapses onto a chain that stood still."""
    counts, inertia = shares.sum(1), 4.0 * (rows.shape[1] + 1)
    means = (shares @ rows + 1e-3 * before.means) / (counts + 1e-3)[:, None]
    centred = rows - means[:, None]
    scatter = (shares[..., None] * centred).swapaxes(1, 2) @ centred
    scatter += inertia * before.scales @ before.scales.swapaxes(1, 2)
    covariances = scatter / (counts + inertia)[:, None, None] + np.diag(1e-7 * rows.var(0))
    return Gaussians((counts + 1) / (counts + 1).sum(), means, np.linalg.cholesky(covariances))

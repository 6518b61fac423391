"""Finds, from a logistic pseudo-likelihood's design, parameters that the data cannot determine."""

from collections.abc import Sequence

import numpy as np


def _unit_columns(design: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(design, axis=0)
    return design / np.where(norms > 0, norms, 1)


def _involved(direction: np.ndarray, names: Sequence[str]) -> list[str]:
    return [name for name, part in zip(names, np.abs(direction), strict=True) if part > 1e-3 * np.abs(direction).max()]


def check_independent(design: np.ndarray, names: Sequence[str]) -> None:
    """Refuses columns that are linearly dependent. Columns of zeros are left to the caller."""
    unit = _unit_columns(design)
    values, vectors = np.linalg.eigh(unit.T @ unit + np.diag(~design.any(0)))
    if values[0] < 1e-12:
        raise ValueError(
            f"The terms {_involved(vectors[:, 0], names)} are linearly dependent, so the data cannot tell "
            f"their coefficients apart. Drop one of them, or centre a covariate that is nearly constant."
        )


def prior_decides(design: np.ndarray, ones: np.ndarray, zeros: np.ndarray, names: Sequence[str]) -> tuple[str, ...]:
    """A warning if the pseudo-likelihood has no maximum: Newton's steps then never shrink."""
    unit, trials = _unit_columns(design), ones + zeros
    theta = np.zeros(len(names))
    for _ in range(25):
        chance = (1 + np.tanh(unit @ theta / 2)) / 2
        information = unit.T @ (unit * (trials * chance * (1 - chance))[:, None])
        step = np.linalg.solve(information + 1e-13 * np.eye(len(theta)), unit.T @ (ones - trials * chance))
        size = np.abs(unit @ step).max()
        theta += step / max(1, size / 4)
        if size < 1e-6:
            step[:] = 0
            break
    unlimited = [
        name
        for name, used in zip(names, np.ravel(design.any(0)), strict=True)
        if not used or name in _involved(step, names)
    ]
    if not unlimited:
        return ()
    return (
        f"The data are at an extreme for {', '.join(unlimited)} (no single change to them takes it further), so "
        f"they set no limit on one side and the prior decides the answer. Choose it with care, or drop the term.",
    )

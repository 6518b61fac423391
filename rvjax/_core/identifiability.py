"""Finds, from a logistic pseudo-likelihood's design, parameters that the data cannot determine."""

from collections.abc import Sequence

import numpy as np

# In every warning of extreme data, which a model that pools them with other data knows by these words.
PRIOR_DECIDES = "set no limit on one side and the prior decides the answer"


def _unit_columns(design: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(design, axis=0)
    return design / np.where(norms > 0, norms, 1)


def involved(direction: np.ndarray) -> np.ndarray:
    """Marks the coefficients that a direction moves, for columns of one scale."""
    return np.abs(direction) > 1e-3 * np.abs(direction).max()


def find_dependent(design: np.ndarray) -> np.ndarray:
    """Marks columns that are linearly dependent, apart from columns of zeros."""
    unit = _unit_columns(design)
    values, vectors = np.linalg.eigh(unit.T @ unit + np.diag(~design.any(0)))
    return involved(vectors[:, 0]) & (values[0] < 1e-12)


def check_independent(design: np.ndarray, names: Sequence[str]) -> None:
    """Refuses columns that are linearly dependent. Columns of zeros are left to the caller."""
    if dependent := [name for name, is_marked in zip(names, find_dependent(design), strict=True) if is_marked]:
        raise ValueError(
            f"The terms {dependent} are linearly dependent, so the data cannot tell "
            f"their coefficients apart. Drop one of them, or centre a covariate that is nearly constant."
        )


def find_unlimited(design: np.ndarray, ones: np.ndarray, zeros: np.ndarray) -> np.ndarray:
    """Marks the coefficients in which the pseudo-likelihood has no maximum: Newton's steps then never shrink."""
    unit = _unit_columns(design)
    trials = ones + zeros
    theta = np.zeros(design.shape[1])
    for _ in range(25):
        chance = (1 + np.tanh(unit @ theta / 2)) / 2
        information = unit.T @ (unit * (trials * chance * (1 - chance))[:, None])
        step = np.linalg.solve(information + 1e-13 * np.eye(len(theta)), unit.T @ (ones - trials * chance))
        size = np.abs(unit @ step).max()
        theta += step / max(1, size / 4)
        if size < 1e-6:
            step[:] = 0
            break
    return ~design.any(0) | involved(step)


def extreme_warning(is_unlimited: np.ndarray, names: Sequence[str]) -> tuple[str, ...]:
    unlimited = [name for name, is_marked in zip(names, is_unlimited, strict=True) if is_marked]
    if not unlimited:
        return ()
    return (
        f"The data are at an extreme for {', '.join(unlimited)} (no single change to them takes it further), so "
        f"they {PRIOR_DECIDES}. Choose it with care, or drop the term.",
    )

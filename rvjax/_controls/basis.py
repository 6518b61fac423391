"""The control variates Laplacian(P) + grad(P) . score for monomials P, of any degree and dimension."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.checks import check_memory

MAX_TERMS = 3000


def count_terms(size: int, degree: int, interactions: int | None = None) -> int:
    """Non-constant monomials up to `degree`, each in at most `interactions` parameters."""
    most = min(size, degree, interactions or degree)
    return sum(math.comb(size, used) * math.comb(degree, used) for used in range(1, most + 1))


def check_basis(size: int, degree: int, interactions: int | None, rows_at_once: int) -> int:
    """The number of terms, if they fit in memory."""
    terms = count_terms(size, degree, interactions)
    basis, fix = (
        f"A polynomial of degree {degree} in {size} parameter(s)",
        "Lower the degree, set interactions=1, or use Polynomial().",
    )
    if terms > MAX_TERMS:
        raise ValueError(f"{basis} has {terms:,} terms, too many for memory; the limit is {MAX_TERMS:,}. {fix}")
    check_memory(basis, 4 * terms * rows_at_once, fix)
    return terms


class _Level(NamedTuple):
    """The monomials of one degree. Each is `parent`, from the level below, times one variable."""

    parent: np.ndarray
    variable: np.ndarray
    power: np.ndarray  # of that variable in the parent
    grandparent: np.ndarray


class Basis:
    """Monomials in order of degree, so that each degree's basis is a prefix of the next."""

    def __init__(self, size: int, degree: int, interactions: int | None) -> None:
        self.size, self.levels = size, list[_Level]()
        self.monomials: list[tuple[int, ...]] = [()]
        below, below_parents = self.monomials[:], [0]
        for _ in range(degree):
            grown = [
                (index, variable)
                for index, monomial in enumerate(below)
                for variable in range(monomial[-1] if monomial else 0, size)
                if len({*monomial, variable}) <= (interactions or degree)
            ]
            rows = [(i, variable, below[i].count(variable), below_parents[i]) for i, variable in grown]
            self.levels.append(_Level(*np.array(rows, np.int32).T))
            below, below_parents = [(*below[i], variable) for i, variable in grown], [i for i, _ in grown]
            self.monomials += below
        self.degrees = np.array([len(monomial) for monomial in self.monomials])

    def exponents(self) -> np.ndarray:
        """(terms, parameters)"""
        rows = [np.bincount(monomial, minlength=self.size) for monomial in self.monomials[1:]]
        return np.array(rows, np.int32).reshape(-1, self.size)

    def design(self, draws: jax.Array, scores: jax.Array, metric: jax.Array) -> jax.Array:
        """(1 + terms, rows): ones, then each control. `metric` weighs each coordinate of the operator."""
        draws, drift = draws.T, scores.T * metric[:, None]
        value = lower = jnp.ones_like(draws[:1])
        control, blocks = jnp.zeros_like(value), [value]
        for parent, variable, power, grandparent in self.levels:
            # The product rule, for the operator applied to parent * variable.
            cross = (2 * power.astype(metric.dtype) * metric[variable])[:, None] * lower[grandparent]
            control = draws[variable] * control[parent] + drift[variable] * value[parent] + cross
            lower, value = value, value[parent] * draws[variable]
            blocks.append(control)
        return jnp.concatenate(blocks)

    def expansion(self, centre: jax.Array, scale: jax.Array) -> jax.Array:
        """(terms, terms): column k holds monomial k of (theta - centre) / scale in monomials of theta."""
        position = {monomial: index for index, monomial in enumerate(self.monomials)}
        divided = np.full((self.size, len(position)), len(position), np.int32)
        for monomial, index in position.items():
            for at, variable in enumerate(monomial):
                divided[variable, index] = position[monomial[:at] + monomial[at + 1 :]]
        level = jnp.eye(1, len(position), dtype=centre.dtype)
        blocks = [level]
        for parents, variables, _, _ in self.levels:
            raised = jnp.pad(level, ((0, 0), (0, 1)))[parents[:, None], divided[variables]]
            level = (raised - centre[variables, None] * level[parents]) / scale[variables, None]
            blocks.append(level)
        return jnp.concatenate(blocks)[1:, 1:].T


monomial_basis = functools.lru_cache(maxsize=32)(Basis)

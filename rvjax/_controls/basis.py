"""The control variates Laplacian(P) + grad(P) . score for monomials P, of any degree and dimension."""

import collections
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._controls.base import Problem
from rvjax._controls.damping import DAMPED_FROM, Damping
from rvjax._core.checks import check_memory
from rvjax._core.pytree import take
from rvjax._core.reports import ControlReport

MAX_TERMS = 3000


def count_terms(size: int, degree: int, interactions: int | None = None) -> int:
    """Non-constant monomials up to `degree`, each in at most `interactions` parameters."""
    most = min(size, degree, interactions or degree)
    return sum(math.comb(size, used) * math.comb(degree, used) for used in range(1, most + 1))


def check_basis(size: int, degree: int, interactions: int | None, rows_at_once: int) -> int:
    """The number of terms, if they fit in memory."""
    terms = count_terms(size, degree, interactions)
    basis = f"A polynomial of degree {degree} in {size} parameter(s)"
    fix = "Lower the degree, set interactions=1, or use Polynomial()."
    if terms > MAX_TERMS:
        raise ValueError(f"{basis} has {terms:,} terms, too many for memory; the limit is {MAX_TERMS:,}. {fix}")
    check_memory(basis, 4 * terms * rows_at_once, fix)
    return terms


class Basis:
    """Monomials in order of degree, so that each degree's basis is a prefix of the next.

    A monomial is a few factors, each a power of one parameter. Unused factors have power zero.
    """

    def __init__(self, size: int, degree: int, interactions: int | None) -> None:
        self.size, self.degree = size, degree
        most = max(1, min(size, degree, interactions or degree))
        monomials: list[tuple[int, ...]] = [()]
        for monomial in monomials:
            if len(monomial) < degree:
                variables = range(monomial[-1] if monomial else 0, size)
                monomials += [(*monomial, variable) for variable in variables if len({*monomial, variable}) <= most]
        factors = [[*collections.Counter(monomial).items(), *[(0, 0)] * most][:most] for monomial in monomials]
        self.variables, self.powers = np.array(factors, np.int32).T  # each (factors, 1 + terms)
        self.degrees = self.powers.sum(0)

    def exponents(self) -> np.ndarray:
        """(terms, parameters)"""
        table = np.zeros((len(self.degrees), self.size), np.int32)
        np.add.at(table, (np.arange(len(table))[None], self.variables), self.powers)
        return table[1:]

    def damping(self, problem: Problem) -> Damping | None:
        """What `design` needs to be valid in this problem's tails."""
        return Damping.of(problem) if self.degree >= DAMPED_FROM else None

    def report(self, centre: jax.Array, whitening: jax.Array, damping: Damping | None) -> ControlReport:
        """What is needed to read phi."""
        report = ControlReport(exponents=jnp.asarray(self.exponents()), centre=centre, whitening=whitening)
        if damping is None:
            return report
        return report._replace(damping_centre=damping.centre, damping_spread=damping.spread)

    def design(self, part: Problem, metric: jax.Array, damping: Damping | None = None) -> jax.Array:
        """(1 + terms, rows): ones, then each control. `metric` weighs each coordinate of the operator."""
        parts, variables = [part], self.variables
        if damping is not None:
            # The damped parameters follow the plain ones, as further variables.
            parts.append(damping.apply(part))
            variables = variables + np.int32(self.size) * (self.degrees >= DAMPED_FROM)[None]
        both = jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis=-1).T[None], *parts)
        z, u, slope = both.draws, both.scores, 1 if part.slopes is None else both.slopes
        k = np.arange(self.degree + 1, dtype=z.dtype)[:, None, None]
        metric = jnp.tile(metric, len(parts))

        def power(exponent: np.ndarray) -> jax.Array:
            return math.prod((jnp.where(exponent > i, z, 1) for i in range(self.degree)), start=jnp.ones_like(k * z))

        # The operator on each power of each parameter, then the product rule over a monomial's factors.
        powers = power(k)
        images = metric[None, :, None] * k * ((k - 1) * power(k - 2) * slope + u * power(k - 1))
        value: jax.Array | int = 1
        control = jnp.asarray((self.degrees == 0)[:, None], z.dtype)
        for slot, index in enumerate(zip(self.powers, variables, strict=True)):
            factor = take(powers, *index)
            control = value * take(images, *index) + (control * factor if slot else control)
            value = value * factor
        return control

    def expansion(self, centre: jax.Array, scale: jax.Array) -> jax.Array:
        """(terms, terms): column k holds monomial k of (theta - centre) / scale in monomials of theta."""
        powers, variables = self.powers[:, None, 1:], self.variables[:, None, 1:]
        kept = np.where(powers > 0, self.exponents()[:, self.variables[:, 1:]].swapaxes(0, 1), 0)
        ways = np.frompyfunc(math.comb, 2, 1)(*np.ogrid[: self.degree + 1, : self.degree + 1]).astype(centre.dtype)
        possible = ways[powers, kept].prod(0) * (kept.sum(0) == self.degrees[1:, None])
        shifts = jnp.stack([(-centre / scale) ** k for k in range(self.degree + 1)])[
            np.maximum(powers - kept, 0), variables
        ]
        stretches = jnp.stack([scale**-k for k in range(self.degree + 1)])[kept, variables]
        return jnp.where(possible > 0, possible * (shifts * stretches).prod(0), 0)


monomial_basis = functools.lru_cache(maxsize=32)(Basis)

"""Keeps trial functions of high degree valid in heavy tails.

A control has mean zero only if the density falls faster than the trial function's gradient grows. A polynomial
of degree k needs finite moments of order k - 2 for that, and of twice that order for a finite variance. Where the
tails look polynomial, monomials from degree 3 up are therefore taken in w = 2 asinh((z - centre) / (2 spread)).
That is z in the bulk and its log in the tails, so any power of it has every moment.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from rvjax._controls.base import Problem
from rvjax._core import allowances
from rvjax._core.tails import Tails

DAMPED_FROM = 3  # the degree; lower ones are valid in any tails, and keep a normal posterior's answer exact
_KNEE = 2.0  # in spreads: where w turns from linear to logarithmic
_SCORE_SHAPE = 2.4  # over log n: a little above what the scores of an exponential tail give
_STRETCH_ROWS = 4096  # an estimate of shape depends on the rows, and `GAP_STRETCH_FROM` is for so many


class Damping(NamedTuple):
    """For each parameter."""

    centre: jax.Array
    spread: jax.Array  # 0 where the tails are light, and w is z

    @classmethod
    def of(cls, problem: Problem) -> "Damping":
        tails = Tails.of(jax.lax.stop_gradient(problem.draws))
        # A chain that never strayed far shows light tails, but its scores do not.
        by_scores = tails.shape_by_scores(*jax.lax.stop_gradient(problem[:2])) > _SCORE_SHAPE / math.log(tails.num_rows)
        is_free = True if problem.slopes is None else (problem.slopes == 1).all(0)  # of a box, which has no tails
        heavy = tails.are_polynomial() | (by_scores & is_free & (tails.spread > 0))
        return cls(jnp.where(heavy, tails.median, 0), jnp.where(heavy, tails.spread, 0))

    def apply(self, part: Problem) -> Problem:
        """The problem in w."""
        heavy = self.spread[None] > 0
        spread = jnp.where(heavy, self.spread[None], 1)
        offset = jnp.where(heavy, (part.draws - self.centre[None]) / (_KNEE * spread), 0)
        stretch = jnp.sqrt(1 + offset**2)
        jacobian = offset / (_KNEE * stretch) * (1 if part.slopes is None else part.slopes)
        return part._replace(
            draws=jnp.where(heavy, _KNEE * jnp.arcsinh(offset), part.draws),
            scores=part.scores * spread * stretch + jacobian,
        )


def too_heavy_for(degree: int, problem: Problem) -> jax.Array | None:
    """The Pareto shape of each tail in which undamped controls of this degree have infinite variance, else 0."""
    if degree < DAMPED_FROM:
        return None
    tails = Tails.of(jax.lax.stop_gradient(problem.draws))
    return jnp.where(tails.are_polynomial() & (2 * (degree - 2) * tails.shape > 1), tails.shape, 0)


def tamed(problem: Problem) -> Problem:
    """Whitened, with polynomial tails drawn in, for trial functions that reach only a few sds."""
    white = problem.whitened()[0]
    return Damping.of(white).apply(white)


def tail_allowance(problem: Problem, held_out: jax.Array) -> jax.Array:
    """The variance to add for a fit that follows g as far as the draws reach, but no further."""
    tails = Tails.of(jax.lax.stop_gradient(problem.values))
    rows = len(held_out)
    unseen = jnp.where(tails.are_polynomial(), allowances.UNSEEN_TAIL * tails.unseen_mean(rows), 0)
    return jnp.minimum(unseen**2, allowances.MAX_UNSEEN_ERRORS**2 * held_out.var(0) / rows)


def tail_stretch(problem: Problem) -> jax.Array:
    """A factor of 1 to 2 on the gap between degrees, which grows with g's Pareto shape."""
    values = jax.lax.stop_gradient(problem.values[:: -(-len(problem.values) // _STRETCH_ROWS)])
    return jnp.clip(Tails.of(values).shape / allowances.GAP_STRETCH_FROM, 1, 2)

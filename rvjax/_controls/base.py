"""What `reduce_variance` asks of a control."""

import abc
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from rvjax._core.reports import ControlReport


class Problem(NamedTuple):
    """One row per draw, chain after chain."""

    draws: jax.Array  # (rows, parameters), in a space with no boundary
    scores: jax.Array
    values: jax.Array  # (rows, outputs) of g, centred
    weights: jax.Array  # (rows,), with mean one
    # Given only to controls that ask: see `Control.takes_slopes`.
    slopes: jax.Array | None = None

    def mean(self, rows: jax.Array) -> jax.Array:
        """The weighted mean of (rows, any), measured from a few rows' so that rounding does not build up."""
        rough = rows[:1] + (rows[:: max(1, len(rows) // 64)] - rows[:1]).mean(0, keepdims=True)
        return rough + self.weights[None] @ (rows - rough) / len(rows)

    def standardised(self) -> tuple["Problem", jax.Array, jax.Array]:
        """The problem with draws of mean 0 and sd 1, then the old means and sds."""
        centre = self.mean(self.draws)
        variance = self.weights[None] @ (self.draws - centre) ** 2 / len(self.draws)
        scale = jnp.sqrt(jnp.where(variance > 0, variance, 1))
        return self._replace(draws=(self.draws - centre) / scale, scores=self.scores * scale), centre[0], scale[0]

    def whitened(self) -> tuple["Problem", jax.Array, jax.Array]:
        """The problem in z = (theta - centre) @ whitening, then `centre` and `whitening`."""
        problem, centre, scale = self.standardised()
        rows, size = problem.draws.shape
        identity = jnp.eye(size, dtype=scale.dtype)
        correlation = (problem.draws * self.weights[:, None]).T @ problem.draws / rows
        # With few draws per parameter, the sample correlation is mostly noise.
        shrink = min(1.0, (size / rows) ** 2) + 8 * size * float(jnp.finfo(scale.dtype).eps)
        root = jnp.linalg.cholesky(correlation + shrink * identity)
        # Followed exactly, its noise would tie the controls to the held-out draws and bias the mean.
        spacing = jnp.diagonal(root)[:, None] / math.ceil(max(2, rows**0.5 / 12))
        root = spacing * jnp.round(root / spacing)
        inverse = jax.scipy.linalg.solve_triangular(root, identity, lower=True).T
        problem = problem._replace(draws=problem.draws @ inverse, scores=problem.scores @ root)
        return problem, centre, inverse / scale[:, None]


class Fit(NamedTuple):
    controlled: jax.Array  # (rows, outputs): g plus its control variate
    held_out: jax.Array  # the same, with each row left out of the fit that controls it
    phi: jax.Array  # (terms, outputs)
    report: ControlReport
    jackknife: jax.Array | None = None  # (outputs,): the mean's variance over refits
    allowance: jax.Array | None = None  # (outputs,): the variance to add for extreme draws that the run missed
    invalid: jax.Array | None = None  # (parameters,): the Pareto shape of each tail too heavy for it, else 0


class Control(abc.ABC):
    """An immutable, hashable recipe for control variates."""

    # Whether a parameter between two bounds may stay on its own scale. Its score is still that of the
    # unconstrained space, and `slopes` holds the map's derivative, which vanishes at both bounds.
    takes_slopes = False
    # Whether an output that it would make worse gets the plain mean, and not a warning.
    may_decline = False

    @abc.abstractmethod
    def check_size(self, num_rows: int, num_parameters: int, num_outputs: int) -> None:
        """Refuses a problem that is too small or too large, before anything long runs."""

    @abc.abstractmethod
    def solve(self, problem: Problem) -> Fit:
        """Fits the controls. It runs under `jit`, and the error bar rests on the held-out values."""

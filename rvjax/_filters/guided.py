"""A particle filter guided by a Laplace approximation to the whole path, given all the data.

A path is a sequence of steps, each driven by an input: the next state itself, or an SDE's noise. Newton steps find the
likeliest inputs, by one pass backwards and one forwards. The backward pass also gives a normal proposal for each input,
given the state before it, and a quadratic guess at the log-likelihood of the later data, by which the filter resamples.
The likelihood's estimate is unbiased however poor those are, and exact for a linear Gaussian model.

The score differentiates the log weight with the proposals' standard normals held fixed, so it too is then exact.
Reference: Vihola, Helske and Franks (2020), Importance sampling type estimators based on approximate marginal MCMC.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core import small_matrices as small
from rvjax._core.pytree import Array
from rvjax._core.small_matrices import Matrix, as_vector, lift
from rvjax._filters.base import Filter
from rvjax._filters.particles import Generation, average_lineages, draw_lineage, draw_normals, run_filter
from rvjax._filters.series import Filterable, Steps

MAX_GUIDED_SIZE = 12  # entries in a state. A step's work grows as the cube
# How far the log-density may fall in a Newton step that is kept. The first starts from another theta's path.
_FIRST_SLACK, _SLACK = 50.0, 0.5


class Path(NamedTuple):
    states: Array
    inputs: Array

    def befores(self) -> jax.Array:
        return jnp.concatenate([jnp.zeros_like(self.states[:1]), self.states[:-1]])


class Guide(NamedTuple):
    path: Path  # where the Newton steps start: the likeliest at a typical theta
    num_passes: np.int32

    def halved(self) -> "Guide":
        """For an SDE's steps of half the length, whose inputs are noise."""
        states, inputs = (np.repeat(part, 2, axis=0)[1:] for part in self.path)
        states[1::2] = (states[:-1:2] + states[2::2]) / 2
        inputs[1:] = inputs[1:] / 2**0.5
        return Guide(Path(states, inputs), self.num_passes)


class Policy(NamedTuple):
    """For each step, in offsets from the path that it was expanded about."""

    before: jax.Array
    input: jax.Array
    state: jax.Array
    shift: Matrix
    gain: Matrix
    root: Matrix  # of the input's precision
    slope: Matrix  # of the log-likelihood of later data, in the state
    curvature: Matrix  # minus its Hessian

    def mean(self, before: jax.Array, share: jax.Array | float = 1.0) -> jax.Array:
        return self.input + as_vector(self.shift * share + self.gain @ lift(before - self.before))

    def look_ahead(self, state: jax.Array) -> jax.Array:
        offset = lift(state - self.state)
        return as_vector(offset.T @ (self.slope - self.curvature @ offset * 0.5))[0]


class Particle(NamedTuple):
    state: jax.Array
    input: jax.Array
    total: jax.Array  # the log weight of its whole lineage
    look_ahead: jax.Array


def blind_policy(steps: Steps, dtype: Any) -> Policy:
    """Standard normal inputs, which for an SDE give the bootstrap filter."""
    zero, eye = jnp.zeros(steps.size, dtype), jnp.eye(steps.size, dtype=dtype)
    one = Policy(zero, zero, zero, lift(zero), lift(0 * eye), lift(eye), lift(zero), lift(0 * eye))
    return jax.vmap(lambda _: one)(steps.steps)


def log_densities(steps: Steps, path: Path) -> jax.Array:
    """Of each step."""
    of_inputs = jax.vmap(steps.log_input)(path.befores(), path.inputs, steps.steps)
    return of_inputs + jax.vmap(steps.log_seen)(path.states, steps.steps)


def _quadratic(function: Callable[[jax.Array], jax.Array], point: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The gradient and minus the Hessian. Forward mode takes no NaN from the unused side of a `where`."""
    hessian, gradient = jax.jacfwd(lambda x: (jax.jacfwd(function)(x),) * 2, has_aux=True)(point)
    return gradient, -hessian


def _pass_backwards(steps: Steps, path: Path) -> Policy:
    x, u = slice(steps.size), slice(steps.size, None)

    def expand(before: jax.Array, input: jax.Array, state: jax.Array, step: Any) -> tuple[Matrix, ...]:
        both = jnp.concatenate([before, input])
        slope, curvature = _quadratic(lambda z: steps.log_input(z[x], z[u], step), both)
        seen_slope, seen_curvature = _quadratic(lambda z: steps.log_seen(z, step), state)
        jacobian, moved = jax.jacfwd(lambda z: (steps.move(z[x], z[u], step),) * 2, has_aux=True)(both)
        seen_curvature = jnp.where((jnp.diagonal(seen_curvature) >= 0).all(), seen_curvature, 0)
        parts = (seen_slope, seen_curvature, moved - state, jacobian[:, x], jacobian[:, u])
        return tuple(map(lift, (*parts, slope[x], slope[u], curvature[x, x], curvature[u, x], curvature[u, u])))

    def back(later: tuple[Matrix, Matrix], this: tuple[Matrix, ...]) -> tuple[tuple[Matrix, Matrix], tuple]:
        seen_slope, seen_curvature, miss, by_x, by_u, slope_x, slope_u, curve_xx, curve_ux, curve_uu = this
        curvature = later[1] + seen_curvature
        slope = later[0] + seen_slope - curvature @ miss
        through_x = curvature @ by_x
        root = small.absolute_root(curve_uu + by_u.T @ curvature @ by_u)
        pull, cross = small.solve(root, slope_u + by_u.T @ slope), small.solve(root, curve_ux + by_u.T @ through_x)
        earlier = (slope_x + by_x.T @ slope - cross.T @ pull, curve_xx + by_x.T @ through_x - cross.T @ cross)
        shift, gain = (small.solve(root, part, transposed=True) for part in (pull, cross * -1.0))
        return earlier, (shift, gain, root, *later)

    about = (path.befores(), jnp.asarray(path.inputs), jnp.asarray(path.states))
    zero = jnp.zeros_like(path.states[0])
    last = (lift(zero), lift(jnp.diag(zero)))
    return Policy(*about, *jax.lax.scan(back, last, jax.vmap(expand)(*about, steps.steps), reverse=True)[1])


def _pass_forwards(steps: Steps, policy: Policy, share: jax.Array) -> Path:
    def advance(before: jax.Array, this: tuple[Policy, Any]) -> tuple[jax.Array, Path]:
        input = this[0].mean(before, share)
        state = steps.move(before, input, this[1])
        return state, Path(state, input)

    return jax.lax.scan(advance, jnp.zeros_like(policy.state[0]), (policy, steps.steps))[1]


def approximate(steps: Steps, guide: Guide) -> tuple[Policy, Path, jax.Array]:
    """The policy, the likeliest path, and Laplace's approximation to the log-likelihood up to a constant."""

    def improve(number: jax.Array, carry: tuple) -> tuple:
        _, path, value, share = carry
        policy = _pass_backwards(steps, path)
        new = _pass_forwards(steps, policy, share)
        new_value = log_densities(steps, new).sum()
        is_kept = new_value >= value - jnp.where(number == 0, _FIRST_SLACK, _SLACK)
        share = jnp.where(is_kept, jnp.minimum(2 * share, 1), share / 4)
        return policy, *small.where(is_kept, (new, new_value), (path, value)), share

    value = log_densities(steps, guide.path).sum()
    value = jnp.where(jnp.isnan(value), -jnp.inf, value)
    first = (blind_policy(steps, value.dtype), guide.path, value, jnp.ones_like(value))
    policy, path, value, _ = jax.lax.fori_loop(0, guide.num_passes, improve, first)
    return policy, path, value - jax.vmap(small.log_determinant)(policy.root).sum()


def run_guided(key: Array, count: int, steps: Steps, policy: Policy) -> Generation:
    """Its first generation comes before the first step, and has equal weights."""
    dtype = policy.state.dtype

    def first(_: Array) -> tuple[Particle, jax.Array]:
        vector, number = jnp.zeros(steps.size, dtype), jnp.zeros((), dtype)
        return Particle(vector, vector, number, number), number

    def move(key: Array, last: Particle, this: tuple[Policy, Any]) -> tuple[Particle, jax.Array]:
        own, step = this
        noise = lift(draw_normals(key, random.counters((steps.size,)), dtype))
        input = own.mean(last.state) + as_vector(small.solve(own.root, noise, transposed=True))
        state = steps.move(last.state, input, step)
        log_q = small.log_determinant(own.root) - (small.squared_norm(noise) + steps.size * math.log(2 * math.pi)) / 2
        term = steps.log_input(last.state, input, step) + steps.log_seen(state, step) - log_q
        look_ahead = jax.lax.stop_gradient(own.look_ahead(state))
        return Particle(state, input, last.total + term, look_ahead), term + (look_ahead - last.look_ahead)

    return run_filter(key, count, first, move, (policy, steps.steps))


def draw_path(key: Array, run: Generation) -> Path:
    """One lineage of `run_guided`."""
    lineage = draw_lineage(key, Generation(Path(run.states.state, run.states.input), run.log_weights))
    return Path(lineage.states[1:], lineage.inputs[1:])


class Blind(Filter):
    """The bootstrap filter of an SDE, with a generation for each step."""

    kind = "unguided"

    def policy(self, steps: Steps, dtype: Any) -> Policy:
        return blind_policy(steps, dtype)

    def run(self, series: Filterable, theta: jax.Array, key: Array, count: int) -> Generation:
        steps = series.steps(theta)
        return run_guided(key, count, steps, self.policy(steps, theta.dtype))

    def log_joint(self, series: Filterable, theta: jax.Array, key: Array, count: int, pathwise: bool) -> jax.Array:
        particles, log_weights = self.run(series, theta, key, count)
        return average_lineages(particles.total, log_weights)

    def draw_states(self, series: Filterable, theta: jax.Array, key: Array, run: Generation) -> Any:
        steps = series.steps(theta)
        return jax.vmap(steps.as_state)(draw_path(key, run).states[steps.rows])

    def row_weights(self, series: Filterable, theta: jax.Array, run: Generation) -> jax.Array:
        return run.log_weights[1:][series.steps(theta).rows]


class Guided(Blind):
    kind = "Laplace-guided"

    def __init__(self, guide: Guide) -> None:
        self.guide = guide

    def policy(self, steps: Steps, dtype: Any) -> Policy:
        return approximate(steps, self.guide)[0]

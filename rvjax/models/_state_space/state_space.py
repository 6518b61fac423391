"""A state-space model made of a user's functions."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import linalg, random
from rvjax._core.pytree import Array, take
from rvjax.models._base import Description
from rvjax.models._latent.functions import adapt, adapt_optional, read_parameters
from rvjax.models._latent.small_matrices import where
from rvjax.models._series.guide import Path, Steps
from rvjax.models._series.index_check import check_indices
from rvjax.models._series.series import MAX_GUIDED_SIZE
from rvjax.models._series.timeline import INPUTS, check_use
from rvjax.models._state_space.filtered import Filtered
from rvjax.models._state_space.route_choice import choose_route
from rvjax.models._state_space.routes import Route, flatten, shape_like

# For the integral of a transition's density: rows, draws in each, and their width in the transition's sds.
_MASS_ROWS, _MASS_DRAWS, _MASS_WIDTH, _MASS_SLACK = 16, 512, 1.4, 0.02


class StateSpace(Filtered):
    """A Markov chain of hidden states, each seen through one observation.

    All functions are written in JAX, for one state, which may be any pytree. Entries may be lagged
    or deterministic: the log-densities are then those of the random entries alone. After theta, any function may
    name the arguments `t` and `covariates`, which are those of the row that it draws or weighs.

    Args:
        observations: One row per time, with NaN for what was not observed. A dated index puts the rows in order, and
            a date that it skips is a row of NaN.
        draw_initial: `draw_initial(key, theta)`, the state at the first time.
        log_initial: `log_initial(x, theta)`, its log-density.
        draw_transition: `draw_transition(key, x, theta)`, the next state.
        log_transition: `log_transition(x_next, x, theta)`, its log-density. Without the two log-densities there is a
            score only if the draws are continuous in theta.
        log_emission: `log_emission(y, x, theta)`, the log-density of one row. If rows are partly missing, it returns
            one for each column, or it names the argument `seen`, which marks the columns to use.
        prior: The prior.
        init: Where to look for the posterior. A dict names the parameters, and the functions then get a dict as theta.
        num_particles: In one filter. By default a pilot run chooses them.
        parameter_names: A name for each parameter.
        draw_emission: `draw_emission(key, x, theta)`, one row, for forecasts and predictions.
        proposal: "auto" guides the filter by a Laplace approximation where a pilot run finds that sound, and
            "bootstrap" never does. A function `proposal(key, x, y, theta)` returns `(x_next, log_q)`.
        times: The value of `t` in each row, as numbers or dates. By default the row's number, from 0.
        time_unit: For dates, such as "day". `t` then counts from the first.
        covariates: A row for each time, joined by label if it has any. From a DataFrame or a dict, the functions get
            a dict.
    """

    static = ("_functions", "_proposal")
    _proposal: Any = None

    def __init__(
        self,
        observations: Any,
        *,
        draw_initial: Callable[..., Any],
        log_initial: Callable[..., Array] | None = None,
        draw_transition: Callable[..., Any],
        log_transition: Callable[..., Array] | None = None,
        log_emission: Callable[..., Array],
        prior: Any,
        init: Any,
        num_particles: int | None = None,
        parameter_names: Sequence[str] | None = None,
        draw_emission: Callable[..., Array] | None = None,
        proposal: str | Callable[..., tuple[Any, Array]] = "auto",
        times: Any = None,
        time_unit: Any = None,
        covariates: Any = None,
    ) -> None:
        self._init, names, prior, keys = read_parameters(init, parameter_names, prior)
        self._functions = (
            adapt("draw_initial(key, theta)", draw_initial, keys, INPUTS),
            adapt("draw_transition(key, x, theta)", draw_transition, keys, INPUTS),
            adapt_optional("log_initial(x, theta)", log_initial, keys, INPUTS),
            adapt_optional("log_transition(x_next, x, theta)", log_transition, keys, INPUTS),
        )
        own = adapt("proposal(key, x, y, theta)", proposal, keys, (*INPUTS, "seen")) if callable(proposal) else None
        emission = (log_emission, draw_emission, keys)
        self._read(
            observations, emission, times, time_unit, covariates, num_particles, proposal, (*self._functions, own)
        )
        check_use(self._covariates, (*self._functions, self._observations.log_emission))
        super().__init__(names, prior)
        self._check_functions()
        self._route = choose_route(self)
        if own is not None:
            self._adopt_proposal(own)
        check_indices(self, self._state_shape())

    def _has_densities(self) -> bool:
        return None not in self._functions

    def _check_functions(self) -> None:
        key, state, theta = np.zeros(2, np.uint32), self._state_shape(), self._theta_shape()
        if _shapes(jax.eval_shape(self._draw_next, key, state, theta, 1)) != _shapes(state):
            raise ValueError("The first state and the next must have the same shape.")
        self._check_emission()
        if self._has_densities():
            first, later = (
                jax.eval_shape(self._log_first, state, theta),
                jax.eval_shape(self._log_next, state, state, theta, 1),
            )
            for name, value in (("log_initial", first), ("log_transition", later)):
                if value.shape:
                    raise ValueError(f"{name} must return one number, not shape {value.shape}. Sum its terms.")

    def _adopt_proposal(self, proposal: Any) -> None:
        if not self._has_densities() or self._route.next_moving or not self._route.is_valid:
            raise ValueError(
                "A proposal needs log_initial and log_transition, and states whose possible values do not depend on "
                "theta. Leave it out."
            )
        self._proposal, state = proposal, self._state_shape()
        drawn = jax.eval_shape(self._call_proposal, np.zeros(2, np.uint32), state, self._theta_shape(), 1)
        if not isinstance(drawn, tuple) or _shapes(drawn) != _shapes((state, 0.0)):
            raise ValueError(f"proposal must return (x_next, log_q), a state and one number, but it returned {drawn}.")

    def _draw_first(self, key: jax.Array, theta: jax.Array) -> Any:
        return self._functions[0](random.jax_key(key), theta, **self._inputs(0))

    def _draw_next(self, key: jax.Array, state: Any, theta: jax.Array, row: Array) -> Any:
        return self._functions[1](random.jax_key(key), state, theta, **self._inputs(row))

    def _log_first(self, state: Any, theta: jax.Array) -> Array:
        return jnp.asarray(self._functions[2](state, theta, **self._inputs(0)), theta.dtype)

    def _log_next(self, following: Any, state: Any, theta: jax.Array, row: Array) -> Array:
        return self._functions[3](following, state, theta, **self._inputs(row))

    def _call_proposal(self, key: jax.Array, state: Any, theta: jax.Array, row: Array) -> Any:
        rows, seen = self._observations.rows, self._observations.cells_at(row)
        return self._proposal(random.jax_key(key), state, take(rows, row), theta, seen=seen, **self._inputs(row))

    def _propose(self, key: jax.Array, state: Any, theta: jax.Array, row: Array) -> tuple[Any, Array]:
        blind = self._draw_next(key, state, theta, row)
        if self._proposal is None:
            return blind, 0
        following, log_q = self._call_proposal(key, state, theta, row)
        log_ratio = jnp.asarray(self._log_next(following, state, theta, row) - log_q, theta.dtype)
        return where(take(self._observations.seen, row), (following, log_ratio), (blind, 0))

    def _can_guide(self) -> bool:
        leaves = jax.tree.leaves(self._state_shape())
        is_real = all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves)
        return self._may_guide and self._route == Route() and is_real and sum(x.size for x in leaves) <= MAX_GUIDED_SIZE

    def _as_state(self, flat: jax.Array) -> Any:
        return shape_like(jax.tree.map(lambda leaf: np.zeros(leaf.shape), self._state_shape()), flat)

    def _steps_at(self, theta: jax.Array) -> Steps:
        def log_input(before: jax.Array, input: jax.Array, row: jax.Array) -> jax.Array:
            state = self._as_state(input)
            later = jnp.asarray(self._log_next(state, self._as_state(before), theta, row), theta.dtype)
            return jnp.where(row == 0, self._log_first(state, theta), later)

        return Steps(
            sum(leaf.size for leaf in jax.tree.leaves(self._state_shape())),
            lambda before, input, row: input,
            log_input,
            lambda state, row: self._log_seen(row, self._as_state(state), theta),
            jnp.arange(len(self._observations.seen)),
        )

    def _as_path(self, states: Any, theta: jax.Array) -> Path | None:
        return Path(*[jax.vmap(lambda state: flatten(state, theta.dtype))(states)] * 2) if self._can_guide() else None

    def _at_rows(self, states: jax.Array) -> Any:
        return jax.vmap(self._as_state)(states)

    def _is_normalised(self, theta: jax.Array, path: Path) -> jax.Array:
        """By importance sampling from a normal that is wider than the draws. The guide uses the densities alone."""
        steps, count = self._steps_at(theta), len(path.states)

        def masses(key: jax.Array, before: jax.Array, row: Array) -> jax.Array:
            def draw(key: jax.Array) -> jax.Array:
                states = (self._draw_first(key, theta), self._draw_next(key, self._as_state(before), theta, row))
                return jnp.where(row == 0, flatten(states[0], theta.dtype), flatten(states[1], theta.dtype))

            draws = jax.vmap(draw)(random.split(key, _MASS_DRAWS))
            root = _MASS_WIDTH * linalg.cholesky(jnp.atleast_2d(jnp.cov(draws.T)))
            noise = random.normal(key, 0, draws.shape, theta.dtype)
            log_q = jax.scipy.stats.norm.logpdf(noise).sum(1) - jnp.log(jnp.diagonal(root)).sum()
            points = draws.mean(0, keepdims=True) + noise @ root.T
            return jnp.nan_to_num(jnp.exp(jax.vmap(steps.log_input, (None, 0, None))(before, points, row) - log_q))

        rows = np.append(0, np.linspace(1, count - 1, _MASS_ROWS).astype(int))
        found = jax.vmap(masses)(random.split(np.zeros(2, np.uint32), len(rows)), path.befores()[rows], rows)
        near_one = [
            jnp.abs(x.mean() - 1) < _MASS_SLACK + 4 * jnp.minimum(x.std(), 3) / x.size**0.5
            for x in (found[0], found[1:])
        ]
        return near_one[0] & near_one[1]

    def describe(self) -> Description:
        facts, route = super().describe(), self._route
        traits = (*facts.traits, "own_transition" if self._has_densities() else "simulated_transition")
        return facts._replace(has_score=route.is_valid, traits=traits)


def _shapes(tree: Any) -> Any:
    return jax.tree.structure(tree), [getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(tree)]

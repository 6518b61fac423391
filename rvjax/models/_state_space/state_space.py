"""A state-space model made of a user's functions."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rvjax._core import random
from rvjax._core.doors import BUILD_OUTSIDE, closed_over
from rvjax._core.pytree import Array, float_dtype, is_traced, take
from rvjax._core.small_matrices import where
from rvjax._filters.base import Filter
from rvjax._filters.guided import MAX_GUIDED_SIZE
from rvjax._filters.routes import Route, shape_like
from rvjax._filters.series import Steps
from rvjax._inputs.screening import are_known, stand_in
from rvjax.models._base import Description, hidden_tracers
from rvjax.models._latent.functions import adapt, adapt_optional, read_parameters
from rvjax.models._series.timeline import INPUTS
from rvjax.models._state_space.markov import Markov
from rvjax.priors import Flat


class StateSpace(Markov):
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
    # The planner's, from `rvjax._released`. The route is static and a model passed to `jit` has no values to try, so it
    # must be settled as the model is built.
    _choose_route: Callable[[Markov, bool], Route]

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
        proposal: str | Filter | Callable[..., tuple[Any, Array]] = "auto",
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
        if callable(proposal) and not isinstance(proposal, Filter):
            self._proposal = adapt("proposal(key, x, y, theta)", proposal, keys, (*INPUTS, "seen"))
        emission = (log_emission, draw_emission, keys)
        screen = self._read(observations, emission, times, time_unit, covariates, num_particles, proposal)
        super().__init__(names, prior)
        self._check_functions()
        plain = self._replace(_proposal=None, prior=Flat() if is_traced(self.prior) else self.prior)
        if are_known(self._observations, self._covariates):
            self._route = self._choose_route(plain, self._has_densities())
        else:
            self._route = plain._route_without_data()
        if self._proposal is not None:
            self._check_proposal()
        state = self._state_shape()
        is_discrete = any(jnp.issubdtype(leaf.dtype, jnp.integer) for leaf in jax.tree.leaves(state))
        drawn = _second_states(self, self._init.astype(float_dtype())) if is_discrete else None
        self._check_indices(state, screen, drawn=drawn)
        self._spoil(screen)

    def _route_without_data(self) -> Route:
        """From a pilot in which nothing is observed. That serves only a route which rests on the states' own law."""
        unobserved = stand_in(self._observations)._replace(seen=np.zeros(len(self._observations.seen), bool))
        blank = self._replace(_observations=unobserved, _covariates=stand_in(self._covariates))
        if not self._has_densities():
            reason = "it has no log_initial or no log_transition"
        elif not are_known(self._covariates) and any("covariates" in each.extras for each in self._functions):
            reason = "its states depend on traced covariates"
        elif hidden_tracers(blank) or closed_over(blank._log_densities, self._state_shape(), self._theta_shape()):
            reason = "its functions close over traced values"
        elif (route := self._choose_route(blank, True)).is_valid and not (route.first_moving or route.next_moving):
            return route
        else:
            reason = "the possible values of its states seem to depend on theta"
        raise TypeError(
            f"StateSpace must try its functions on the data to find a valid score, since {reason}, and under jit, "
            f"vmap or grad it cannot read them. {BUILD_OUTSIDE}"
        )

    def _log_densities(self, state: Any, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The pilot calls these, which a `probe` does not."""
        return self._log_first(state, theta), self._log_next(state, state, theta, 1)

    def _has_densities(self) -> bool:
        return None not in self._functions

    def _check_functions(self) -> None:
        key, state, theta = np.zeros(2, np.uint32), self._state_shape(), self._theta_shape()
        if _shapes(jax.eval_shape(self._draw_next, key, state, theta, 1)) != _shapes(state):
            raise ValueError("The first state and the next must have the same shape.")
        self._check_emission()
        if self._has_densities():
            first = jax.eval_shape(self._log_first, state, theta)
            later = jax.eval_shape(self._log_next, state, state, theta, 1)
            for name, value in (("log_initial", first), ("log_transition", later)):
                if value.shape:
                    raise ValueError(f"{name} must return one number, not shape {value.shape}. Sum its terms.")

    def _check_proposal(self) -> None:
        if not self._has_densities() or self._route.next_moving or not self._route.is_valid:
            raise ValueError(
                "A proposal needs log_initial and log_transition, and states whose possible values do not depend on "
                "theta. Leave it out."
            )
        state = self._state_shape()
        drawn = jax.eval_shape(self._call_proposal, np.zeros(2, np.uint32), state, self._theta_shape(), 1)
        if not isinstance(drawn, tuple) or _shapes(drawn) != _shapes((state, 0.0)):
            raise ValueError(f"proposal must return (x_next, log_q), a state and one number, but it returned {drawn}.")

    def _draw_first(self, key: Array, theta: jax.Array) -> Any:
        return self._functions[0](random.jax_key(key), theta, **self._inputs(0))

    def _draw_next(self, key: Array, state: Any, theta: jax.Array, row: ArrayLike) -> Any:
        return self._functions[1](random.jax_key(key), state, theta, **self._inputs(row))

    def _log_first(self, state: Any, theta: jax.Array) -> jax.Array:
        return jnp.asarray(self._functions[2](state, theta, **self._inputs(0)), theta.dtype)

    def _log_next(self, following: Any, state: Any, theta: jax.Array, row: ArrayLike) -> jax.Array:
        return self._functions[3](following, state, theta, **self._inputs(row))

    def _call_proposal(self, key: Array, state: Any, theta: jax.Array, row: ArrayLike) -> Any:
        rows, seen = self._observations.rows, self._observations.cells_at(row)
        return self._proposal(random.jax_key(key), state, take(rows, row), theta, seen=seen, **self._inputs(row))

    def _propose(self, key: Array, state: Any, theta: jax.Array, row: ArrayLike) -> tuple[Any, ArrayLike]:
        blind = self._draw_next(key, state, theta, row)
        if self._proposal is None:
            return blind, 0
        following, log_q = self._call_proposal(key, state, theta, row)
        log_ratio = jnp.asarray(self._log_next(following, state, theta, row) - log_q, theta.dtype)
        return where(take(self._observations.seen, row), (following, log_ratio), (blind, 0))

    def can_guide(self) -> bool:
        leaves = jax.tree.leaves(self._state_shape())
        is_real = all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves)
        return self._may_guide and self._route == Route() and is_real and sum(x.size for x in leaves) <= MAX_GUIDED_SIZE

    def _as_state(self, flat: jax.Array) -> Any:
        return shape_like(jax.tree.map(lambda leaf: np.zeros(leaf.shape), self._state_shape()), flat)

    def steps(self, theta: jax.Array) -> Steps:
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
            slice(None),
            self._as_state,
        )

    def describe(self) -> Description:
        facts, route = super().describe(), self._route
        traits = (*facts.traits, "own_transition" if self._has_densities() else "simulated_transition")
        return facts._replace(has_score=route.is_valid, traits=traits)


@jax.jit
def _second_states(model: StateSpace, theta: jax.Array) -> Any:
    """One for each row. A whole path might wander where the data keep a filter from going."""
    chain = model.chain()
    keys = random.split(np.zeros(2, np.uint32), chain.num_rows, 2)
    return jax.vmap(lambda pair: chain.draw_next(pair[1], chain.draw_first(pair[0], theta), theta, 1))(keys)


def _shapes(tree: Any) -> Any:
    return jax.tree.structure(tree), [getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(tree)]

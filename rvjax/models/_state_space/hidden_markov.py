"""Hidden Markov models, whose likelihood the forward algorithm gives."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rvjax._core import random
from rvjax._core.pytree import Array, float_dtype, namespace
from rvjax._filters.choice import FilterChoice
from rvjax._filters.forward import forward, sample_backwards
from rvjax._filters.series import Classes
from rvjax._inputs.screening import Screen
from rvjax.models._base import Description
from rvjax.models._latent.functions import adapt, read_parameters
from rvjax.models._series.timeline import INPUTS
from rvjax.models._state_space.markov import Markov


class HiddenMarkov(Markov):
    """A state-space model whose states are 0, 1, 2 and so on. Other arguments are `StateSpace`'s.

    Its likelihood and score are exact. A particle filter is used only if a call asks for simulations.

    Args:
        initial: `initial(theta)`, the probability of each first state.
        transition: `transition(theta)`, a matrix whose row i holds the probabilities of the state after i.
    """

    static = ("_start", "_transition", "_is_exact")
    _is_exact = True

    def __init__(
        self,
        observations: Any,
        *,
        initial: Callable[..., Array],
        transition: Callable[..., Array],
        log_emission: Callable[..., Array],
        prior: Any,
        init: Any,
        num_particles: int | None = None,
        parameter_names: Sequence[str] | None = None,
        draw_emission: Callable[..., Array] | None = None,
        times: Any = None,
        time_unit: Any = None,
        covariates: Any = None,
    ) -> None:
        self._init, names, prior, keys = read_parameters(init, parameter_names, prior)
        self._start = adapt("initial(theta)", initial, keys, INPUTS)
        self._transition = adapt("transition(theta)", transition, keys, INPUTS)
        emission = (log_emission, draw_emission, keys)
        screen = self._read(observations, emission, times, time_unit, covariates, num_particles, "bootstrap")
        super().__init__(names, prior)
        self._check_probabilities(screen)
        self._check_emission()
        self._check_indices(self._state_shape(), screen, len(self.state_names()))
        self._spoil(screen)

    def _check_probabilities(self, screen: Screen) -> None:
        rows = np.arange(1, len(self._observations.seen) if self._transition.extras else 2)
        evaluate = jax.jit(lambda at: (self._first(at), jax.vmap(self._matrix, (None, 0))(at, rows)))
        first, matrices = jax.device_get(evaluate(self._init.astype(float_dtype())))
        if first.ndim != 1 or matrices.shape[1:] != (len(first),) * 2:
            raise ValueError(
                f"initial and transition must be (states,) and (states, states), not {first.shape} and "
                f"{matrices.shape[1:]}."
            )
        table = namespace(first, matrices).vstack([first, matrices.reshape(-1, len(first))])
        if screen.refuses(is_bad := ~(table >= 0).all(1) | (abs(table.sum(1) - 1) > 1e-4)):
            bad = np.flatnonzero(is_bad)
            time, state = divmod(bad[0] - 1, len(first))
            name = f"Row {state} of transition" + f", into row {time + 1} of the data," * bool(self._transition.extras)
            raise ValueError(
                f"{name if bad[0] else 'initial'} must be probabilities that sum to 1, but at init it is "
                f"{table[bad[0]]}."
            )

    def _first(self, theta: jax.Array) -> jax.Array:
        return jnp.asarray(self._start(theta, **self._inputs(0)), theta.dtype)

    def _matrix(self, theta: jax.Array, row: ArrayLike) -> jax.Array:
        return jnp.asarray(self._transition(theta, **self._inputs(row)), theta.dtype)

    def classes(self) -> Classes:
        return Classes(self._first, self._matrix, bool(self._transition.extras))

    def rough_log_likelihood(self, theta: jax.Array) -> jax.Array | None:
        return forward(self, theta)[1].sum() if self._is_exact else None

    def draw_latents(self, key: Array, theta: jax.Array) -> jax.Array:
        return sample_backwards(self, theta, key)

    def why_impossible(self, theta: np.ndarray) -> str:
        return "" if np.isfinite(jax.jit(forward)(self, theta)[1]).all() else super().why_impossible(theta)

    def describe(self) -> Description:
        facts = super().describe()
        return facts._replace(is_tractable=self._is_exact, simulates_on_request=self._is_exact)

    def is_categorical(self) -> bool:
        return True

    def state_names(self) -> tuple[str, ...]:
        return tuple(map(str, range(len(jax.eval_shape(self._first, self._theta_shape())))))

    def tuned_by(self, choose: Callable[[Self], FilterChoice | None]) -> Self:
        return self

    def tuning(self) -> tuple[Self, FilterChoice | None]:
        """Its empty choice tells a checkpoint from one of a run that had only the particle filter."""
        return self, FilterChoice() if self._is_exact else None

    def with_choice(self, choice: FilterChoice | None) -> Self:
        return self._replace(_is_exact=choice is not None)

    def _draw_first(self, key: Array, theta: jax.Array) -> jax.Array:
        return random.categorical(random.uniform(key, 0, (), theta.dtype), jnp.log(self._first(theta)))

    def _draw_next(self, key: Array, state: jax.Array, theta: jax.Array, row: ArrayLike) -> jax.Array:
        totals = self._matrix(theta, row).cumsum(1)[state]
        return (totals[:-1] < random.uniform(key, 0, (), theta.dtype)).sum(dtype=jnp.int32)

    def _log_first(self, state: jax.Array, theta: jax.Array) -> jax.Array:
        return jnp.log(self._first(theta)[state])

    def _log_next(self, following: jax.Array, state: jax.Array, theta: jax.Array, row: ArrayLike) -> jax.Array:
        return jnp.log(self._matrix(theta, row)[state, following])

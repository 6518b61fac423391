"""A series in discrete time, with one hidden state for each row."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rvjax._core import random
from rvjax._core.pytree import Array
from rvjax._filters.base import Filter
from rvjax._filters.bootstrap import Bootstrap
from rvjax._filters.routes import Route
from rvjax._filters.series import Chain
from rvjax._inputs.screening import Screen, unless_spoiled
from rvjax.models._base import any_theta
from rvjax.models._series.observations import Observations
from rvjax.models._series.series import Series
from rvjax.models._series.timeline import check_use, read_series


class Markov(Series):
    static: ClassVar[tuple[str, ...]] = ("_route",)
    _observations: Observations
    _route = Route()

    def _read(
        self,
        observations: Any,
        emission: tuple[Any, Any, tuple[str, ...]],
        times: Any,
        unit: Any,
        covariates: Any,
        particles: Any,
        proposal: Any,
    ) -> Screen:
        """After the user's other functions are set. `emission` holds the functions and keys of `Observations`."""
        screen = Screen()
        timeline, rows = read_series(observations, times, unit, covariates, is_discrete=True)
        self._observations = Observations(rows.observations, *emission, screen)
        count = len(self._observations.seen)
        if rows.times is not None and len(timeline.labels) != count:
            raise ValueError(
                f"{rows.times.owner} has {len(timeline.labels)} entries, but observations has {count} rows."
            )
        numbers = timeline.numbers()
        takes_time = any("t" in function.extras for function in self._user_functions())
        # An index's dates become a leaf only where they matter, since a checkpoint must match them.
        is_needed = times is not None or (takes_time and not np.array_equal(numbers, np.arange(count)))
        self._times = numbers if is_needed else None
        # The variance of the log-likelihood's estimate grows with the length of the series.
        self._set_up(timeline, rows, particles, int(np.clip(2 ** np.ceil(np.log2(count)), 64, 1024)), proposal)
        self._filter = proposal if isinstance(proposal, Filter) else Bootstrap()
        check_use(self._covariates, self._user_functions())
        return screen

    def _theta_shape(self) -> jax.ShapeDtypeStruct:
        return any_theta(len(self.parameter_names))

    def _state_shape(self) -> Any:
        return jax.eval_shape(self._draw_first, np.zeros(2, np.uint32), self._theta_shape())

    def _check_emission(self) -> None:
        self._observations.check(self._state_shape(), self._theta_shape(), jax.eval_shape(self._inputs, 0))

    def chain(self) -> Chain:
        draws = (self._draw_first, self._draw_next, self._propose)
        return Chain(len(self._observations.seen), *draws, self._log_first, self._log_next, self._log_seen, self._route)

    @abc.abstractmethod
    def _draw_first(self, key: Array, theta: jax.Array) -> Any: ...

    @abc.abstractmethod
    def _draw_next(self, key: Array, state: Any, theta: jax.Array, row: ArrayLike) -> Any: ...

    @abc.abstractmethod
    def _log_first(self, state: Any, theta: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def _log_next(self, following: Any, state: Any, theta: jax.Array, row: ArrayLike) -> jax.Array: ...

    def _propose(self, key: Array, state: Any, theta: jax.Array, row: ArrayLike) -> tuple[Any, ArrayLike]:
        return self._draw_next(key, state, theta, row), 0

    def _log_seen(self, row: ArrayLike, state: Any, theta: jax.Array) -> jax.Array:
        return unless_spoiled(self._observations.log_seen(row, state, theta, self._inputs(row)), self._init)

    def group_size(self) -> int:
        return self._num_particles * len(self._observations.seen)

    def draw_rows(self, key: Array, theta: jax.Array, first: int, before: Any) -> Any:
        def advance(state: Any, row: jax.Array) -> tuple[Any, Any]:
            return (self._draw_next(random.fold_in(key, row), state, theta, row),) * 2

        count = len(self._observations.seen if self._times is None else self._times)
        start = before if first else jax.tree.map(jnp.asarray, self._draw_first(random.fold_in(key, 0), theta))
        later = jax.lax.scan(advance, start, jnp.arange(max(first, 1), count))[1]
        return later if first else jax.tree.map(lambda head, tail: jnp.concatenate([head[None], tail]), start, later)

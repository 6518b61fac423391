"""A user's own Gibbs random field or unnormalised density, with the user's own simulator."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.checks import as_finite, as_tree
from rvjax._core.pytree import Array, float_dtype, namespace
from rvjax._core.remarks import Remark
from rvjax._core.user_code import any_key, check_function
from rvjax._inputs.ranges import screen_indices
from rvjax._inputs.screening import Screen, are_known, stand_in, unless_spoiled
from rvjax._inputs.trees import join_tree
from rvjax.models._base import Description, any_theta, as_guess, default_names
from rvjax.models._gibbs import GibbsModel, Simulator
from rvjax.models._support import check_inside

Simulate = Callable[[jax.Array, jax.Array], Any]
Sweep = Callable[[jax.Array, Any, jax.Array], Any]

MAX_VALUES = 2**22  # in the data, of which a few dozen copies are simulated at once
MAX_PARAMETERS = 1000


class _OwnSimulator(GibbsModel):
    """What the two models share: the states to start from, and the user's way to move them."""

    static: ClassVar[tuple[str, ...]] = ("_simulate", "_sweep")

    def _read(self, data: Any, starts: Sequence[Any], simulate: Simulate | None, sweep: Sweep | None) -> list[Any]:
        """The checked states, with the data first."""
        if (simulate is None) == (sweep is None):
            raise ValueError("Give exactly one of simulate(key, theta) and sweep(key, y, theta).")
        self._simulate, self._sweep = simulate, sweep
        joined = [join_tree("data", state) for state in (data, *starts)]
        self._remarks = Remark(joined[0].remarks)
        data, *starts = (as_tree("data", state.tree) for state in joined)
        if len(starts) > 5 or any(_shapes(start) != _shapes(data) for start in starts):
            raise ValueError(f"starts takes up to five states, each shaped like the data: {_shapes(data)}.")
        return [data, *starts]

    def _set_origins(self, states: list[Any], num_parameters: int) -> None:
        data = states[0]
        theta = any_theta(num_parameters)
        if self._simulate is not None:
            drawn = check_function("simulate(key, theta)", self._simulate, any_key(), theta)
        else:
            drawn = _check_on_states("sweep(key, y, theta)", self._move, data, theta, before=(any_key(),))
        if _shapes(drawn) != _shapes(data):
            raise ValueError(f"A simulation must be shaped like the data, {_shapes(data)}, not {_shapes(drawn)}.")

        # Integer data may have real simulations: hold the states in a type that fits both.
        def stack(like: Any, *leaves: Array) -> Array:
            rows = namespace(leaves).concatenate([leaf[None] for leaf in leaves])
            return rows.astype(jnp.result_type(like.dtype, *leaves))

        with jax.numpy_dtype_promotion("standard"):
            self._origins = jax.tree.map(stack, drawn, *states)

    def _move(self, key: jax.Array, state: Any, theta: jax.Array) -> Any:
        if self._sweep is not None:
            return self._sweep(key, state, theta)
        assert self._simulate is not None
        return self._simulate(key, theta)

    @abc.abstractmethod
    def _statistics_of(self, state: Any, theta: jax.Array) -> jax.Array:
        """For one replica."""

    def outcomes(self) -> list[np.ndarray]:
        return [states[0] for states in jax.tree.leaves(self._origins)]

    def known_log_likelihood(self) -> None:
        return None

    def describe(self) -> Description:
        origins = len(jax.tree.leaves(self._origins)[0])
        size = sum(leaf.size for leaf in jax.tree.leaves(self._origins)) // origins
        batch = int(np.clip(2**18 // max(size, 1), 8, 2048))
        is_exact = self._simulate is not None
        return Description(is_exact=is_exact, batch_size=batch, num_origins=origins, traits=("own_simulator",))

    def inputs(self) -> dict[str, Any]:
        return {"data and starts": self._origins, "init": self._init, "simulator": "sweep" if self._sweep else "exact"}

    def probe(self, key: jax.Array, theta: jax.Array) -> jax.Array:
        # As a loop, since an inlined sweep might round otherwise than checkpoints recorded.
        return self.draw_statistics(key, jnp.tile(theta, (4, 1)), np.int32(1))

    def simulator(self, key: jax.Array, thetas: jax.Array) -> Simulator:
        return _VmappedSimulator(key, thetas, self)


class GibbsRandomField(_OwnSimulator):
    """The model p(y | theta) proportional to exp(theta . statistics(y)), for any pytree `y`.

    Give exactly one of `simulate` and `sweep`. All functions are written in JAX, for one `y`.

    Args:
        data: The observed `y`.
        statistics: `statistics(y)`, a vector with one entry per parameter.
        simulate: `simulate(key, theta)`, an exact draw of `y`.
        sweep: `sweep(key, y, theta)`, one MCMC pass that leaves p(y | theta) invariant.
            The number of passes is chosen from a pilot run.
        prior: The prior.
        init: Where to look for the posterior. By default zero, or a point inside the prior's bounds.
        starts: Up to five states far from the data, such as all zeros and all ones. With them the
            pilot run can find modes that `sweep` does not cross between.
        parameter_names: A name for each parameter.
    """

    static = ("_statistics",)

    def __init__(
        self,
        data: Any,
        statistics: Callable[[Any], Array],
        *,
        simulate: Simulate | None = None,
        sweep: Sweep | None = None,
        prior: Any,
        init: Any = None,
        starts: Sequence[Any] = (),
        parameter_names: Sequence[str] | None = None,
    ) -> None:
        self._statistics = statistics
        states = self._read(data, starts, simulate, sweep)
        _check_on_states("statistics(y)", statistics, states[0])
        observed = as_finite("statistics(data)", statistics(jax.tree.map(jnp.asarray, states[0])))
        self.observed_statistics = namespace(observed).atleast_1d(observed).astype(float)
        if self.observed_statistics.ndim != 1:
            raise ValueError(f"statistics must return a vector, but it returned shape {observed.shape}.")
        size = len(self.observed_statistics)
        screen = Screen()
        screen.require_finite((states, observed))
        screen_indices(statistics, states[0], screen)
        self.observed_statistics = screen.spoil(self.observed_statistics)
        self._init = None if init is None else as_guess(init)
        self._set_origins(states, size)
        super().__init__(default_names(size, parameter_names), prior)

    def _statistics_of(self, state: Any, theta: jax.Array) -> jax.Array:
        return jnp.asarray(self._statistics(state), theta.dtype)


class Unnormalised(_OwnSimulator):
    """The model p(y | theta) proportional to exp(log_density(y, theta)), for any pytree `y`.

    The score is the gradient of `log_density` in theta at the data, less its mean over simulations. Which values of
    `y` are possible must not depend on theta. Give exactly one of `simulate` and `sweep`. A short test compares
    them with `log_density`, before and after sampling.

    Args:
        data: The observed `y`.
        log_density: `log_density(y, theta)`, one number, written in JAX and differentiable in theta.
        simulate: `simulate(key, theta)`, an exact draw of `y`.
        sweep: `sweep(key, y, theta)`, one MCMC pass that leaves p(y | theta) invariant.
        prior: The prior.
        init: Where to look for the posterior. Its length is the number of parameters.
        starts: As in `GibbsRandomField`.
        parameter_names: A name for each parameter.
    """

    static = ("_log_density",)

    def __init__(
        self,
        data: Any,
        log_density: Callable[[Any, jax.Array], Array],
        *,
        simulate: Simulate | None = None,
        sweep: Sweep | None = None,
        prior: Any,
        init: Any,
        starts: Sequence[Any] = (),
        parameter_names: Sequence[str] | None = None,
    ) -> None:
        self._log_density = log_density
        self._init = as_guess(init)
        states = self._read(data, starts, simulate, sweep)
        size, values = len(self._init), sum(leaf.size for leaf in jax.tree.leaves(states[0]))
        if size > MAX_PARAMETERS or values > MAX_VALUES:
            raise ValueError(
                f"The model has {size:,} parameters and {values:,} values in its data, but the limits are "
                f"{MAX_PARAMETERS:,} and {MAX_VALUES:,}. Fit a part of it."
            )
        self._set_origins(states, size)
        super().__init__(default_names(size, parameter_names), prior)
        screen = Screen()
        screen.require_finite(states)
        theta = self._init.astype(float_dtype())
        if are_known(self.prior):
            with jax.core.eval_context():
                check_inside(stand_in(self), self._init, "init")
        else:
            screen.require_finite(self.log_prior(theta))
        self._check_density(theta, screen)
        screen_indices(lambda data: log_density(data, jnp.asarray(theta)), self._data(), screen)
        self._init = screen.spoil(self._init)

    def _check_density(self, theta: np.ndarray, screen: Screen) -> None:
        value = _check_on_states("log_density(y, theta)", self._log_density, self._data(), any_theta(len(theta)))
        shape = getattr(value, "shape", None)
        if shape not in ((), (1,)):
            raise ValueError(f"log_density(y, theta) must return one number, not shape {shape}. Sum its terms.")
        value, gradient = jax.jit(jax.value_and_grad(self._log_f, argnums=1))(self._data(), theta)
        screen.require_finite((value, gradient))
        value, gradient = stand_in((value, gradient))
        if not np.isfinite(value):
            raise ValueError(f"log_density is {value} for the data at init={theta}. Pass an init where it is finite.")
        if (bad := np.flatnonzero(~np.isfinite(gradient))).size:
            raise ValueError(
                f"The gradient of log_density in {self.parameter_names[bad[0]]} is not finite at init={theta}. Move "
                f"init, or guard the argument of any log, root or power with jax.numpy.where."
            )

    def _data(self) -> Any:
        return jax.tree.map(lambda states: states[0], self._origins)

    def _log_f(self, state: Any, theta: jax.Array) -> jax.Array:
        return jnp.asarray(self._log_density(state, unless_spoiled(theta, self._init)), theta.dtype).reshape(())

    def _statistics_of(self, state: Any, theta: jax.Array) -> jax.Array:
        return jax.grad(self._log_f, argnums=1)(state, theta)

    @jax.jit
    def data_statistics(self, thetas: Array) -> jax.Array:
        return jax.vmap(self._statistics_of, (None, 0))(self._data(), jnp.asarray(thetas))

    def log_ratio(self, simulator: Simulator, state: Any, thetas: jax.Array, others: jax.Array) -> jax.Array:
        def gain(y: Any, theta: jax.Array, other: jax.Array) -> jax.Array:
            return self._log_f(y, theta) - self._log_f(y, other)

        return jax.vmap(gain)(state, thetas, others) - jax.vmap(gain, (None, 0, 0))(self._data(), thetas, others)

    def describe(self) -> Description:
        return super().describe()._replace(is_linear=False, needs_audit=True, traits=("own_simulator", "unnormalised"))


def _check_on_states(usage: str, function: Callable[..., Any], data: Any, *after: Any, before: Any = ()) -> Any:
    """At any state, since the data may mask a read that others do not. Then at the data, which may hold indices."""
    check_function(usage, function, *before, jax.eval_shape(lambda state: state, data), *after)
    return check_function(usage, function, *before, data, *after)


def _shapes(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.shape, tree)


@dataclasses.dataclass
class _VmappedSimulator(Simulator):
    key: jax.Array
    thetas: jax.Array
    model: _OwnSimulator

    def start(self, origin: jax.Array) -> Any:
        return jax.tree.map(lambda states: jnp.asarray(states)[origin], self.model._origins)

    def sweep(self, state: Any, index: jax.Array) -> Any:
        keys = random.jax_key(random.split(random.fold_in(self.key, index), len(self.thetas)))
        moved = jax.vmap(self.model._move)(keys, state, self.thetas)
        return jax.tree.map(lambda new, old: new.astype(old.dtype), moved, state)

    def statistics(self, state: Any) -> jax.Array:
        values = jax.vmap(self.model._statistics_of)(state, self.thetas)
        return values.astype(self.thetas.dtype).reshape(self.thetas.shape)

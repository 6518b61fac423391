"""A user's own Gibbs random field."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.checks import as_finite, as_tree
from rvjax._core.pytree import Array, float_dtype
from rvjax.models._base import Description, as_guess, default_names
from rvjax.models._gibbs import GibbsModel, Simulator


class GibbsRandomField(GibbsModel):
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

    static = ("_statistics", "_simulate", "_sweep")

    def __init__(
        self,
        data: Any,
        statistics: Callable[[Any], Array],
        *,
        simulate: Callable[[jax.Array, jax.Array], Any] | None = None,
        sweep: Callable[[jax.Array, Any, jax.Array], Any] | None = None,
        prior: Any,
        init: Any = None,
        starts: Sequence[Any] = (),
        parameter_names: Sequence[str] | None = None,
    ) -> None:
        if (simulate is None) == (sweep is None):
            raise ValueError("Give exactly one of simulate(key, theta) and sweep(key, y, theta).")
        self._statistics, self._simulate, self._sweep = statistics, simulate, sweep
        data, *starts = (as_tree("data", state) for state in (data, *starts))
        if len(starts) > 5 or any(_shapes(start) != _shapes(data) for start in starts):
            raise ValueError(f"starts takes up to five states, each shaped like the data: {_shapes(data)}.")
        observed = as_finite("statistics(data)", statistics(jax.tree.map(jnp.asarray, data)))
        self.observed_statistics = np.atleast_1d(observed).astype(float)
        if self.observed_statistics.ndim != 1:
            raise ValueError(f"statistics must return a vector, but it returned shape {observed.shape}.")
        size = len(self.observed_statistics)
        self._init = None if init is None else as_guess(init)

        theta = jax.ShapeDtypeStruct((size,), float_dtype())
        drawn = jax.eval_shape(self._move, jax.random.key(0), data, theta)
        if _shapes(drawn) != _shapes(data):
            raise ValueError(f"A simulation must be shaped like the data, {_shapes(data)}, not {_shapes(drawn)}.")
        # Integer data may have real simulations: hold the states in a type that fits both.
        self._origins = jax.tree.map(
            lambda like, *states: np.stack(states).astype(jnp.result_type(like.dtype, *states)),
            *(drawn, data, *starts),
        )
        super().__init__(default_names(size, parameter_names), prior)

    def _move(self, key: jax.Array, state: Any, theta: jax.Array) -> Any:
        if self._sweep is not None:
            return self._sweep(key, state, theta)
        assert self._simulate is not None
        return self._simulate(key, theta)

    def known_log_likelihood(self) -> None:
        return None

    def describe(self) -> Description:
        origins = len(jax.tree.leaves(self._origins)[0])
        size = sum(leaf.size for leaf in jax.tree.leaves(self._origins)) // origins
        batch, is_exact = int(np.clip(2**18 // max(size, 1), 8, 2048)), self._simulate is not None
        return Description(is_exact=is_exact, batch_size=batch, num_origins=origins, traits=("own_simulator",))

    def probe(self, key: jax.Array, theta: jax.Array) -> jax.Array:
        return self.draw_statistics(key, jnp.tile(theta, (4, 1)), 1)

    def simulator(self, key: jax.Array, thetas: jax.Array) -> Simulator:
        return _VmappedSimulator(self, key, thetas)


def _shapes(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.shape, tree)


class _VmappedSimulator(Simulator):
    def __init__(self, model: GibbsRandomField, key: jax.Array, thetas: jax.Array) -> None:
        self.model, self.key, self.thetas = model, key, thetas

    def start(self, origin: jax.Array) -> Any:
        return jax.tree.map(lambda states: jnp.asarray(states)[origin], self.model._origins)

    def sweep(self, state: Any, index: jax.Array) -> Any:
        keys = random.jax_key(random.split(random.fold_in(self.key, index), len(self.thetas)))
        moved = jax.vmap(self.model._move)(keys, state, self.thetas)
        return jax.tree.map(lambda new, old: new.astype(old.dtype), moved, state)

    def statistics(self, state: Any) -> jax.Array:
        values = jax.vmap(lambda y: jnp.asarray(self.model._statistics(y), self.thetas.dtype))(state)
        return values.reshape(self.thetas.shape)

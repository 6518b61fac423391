"""A model whose density can be evaluated: the zero-variance case."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rvjax._core.checks import as_tree
from rvjax._core.pytree import Array, float_dtype
from rvjax._core.remarks import Remark
from rvjax._core.user_code import check_function
from rvjax._inputs.ranges import screen_indices
from rvjax._inputs.screening import Screen, unless_spoiled
from rvjax._inputs.trees import join_tree
from rvjax.models._base import Description, Model, any_theta, as_guess, default_names
from rvjax.priors import Flat, Truncated


class Tractable(Model):
    """Any JAX log-density. Its scores are exact, so no simulation is needed.

    Args:
        log_density: `log_density(theta)`, up to a constant, or `log_density(theta, data)` with `data`.
        init: Where to look for the posterior. Its length is the number of parameters.
        data: A pytree of arrays. New data of the same shape reuse the compiled code.
        prior: Added to the log-density. Flat by default.
        bounds: (low, high), the support.
        parameter_names: A name for each parameter.
    """

    static = ("_function",)

    def __init__(
        self,
        log_density: Callable[..., Array],
        init: Any,
        *,
        data: Any = None,
        prior: Any = None,
        bounds: tuple[Any, Any] = (-np.inf, np.inf),
        parameter_names: Sequence[str] | None = None,
    ) -> None:
        self._function = log_density
        self._init = as_guess(init)
        joined = join_tree("data", data)
        self._data = () if data is None else (as_tree("data", joined.tree),)
        self._remarks = Remark(joined.remarks)
        prior = Truncated(Flat() if prior is None else prior, *bounds)
        super().__init__(default_names(len(self._init), parameter_names), prior)
        value = check_function("log_density(theta, data)", log_density, any_theta(len(self._init)), *self._data)
        if value.size != 1:
            raise ValueError(f"log_density must return one number, not shape {value.shape}. Sum its terms.")
        screen = Screen()
        screen.require_finite(self._data)
        theta = self._init.astype(float_dtype())
        screen_indices(lambda data: log_density(jnp.asarray(theta), *data), self._data, screen)
        self._init = screen.spoil(self._init)

    def rough_log_likelihood(self, theta: jax.Array) -> jax.Array:
        return jnp.asarray(self._function(unless_spoiled(theta, self._init), *self._data), theta.dtype).reshape(())

    def support(self) -> tuple[ArrayLike, ArrayLike]:
        """Its `bounds`, which the prior holds."""
        return (self.prior.low, self.prior.high) if isinstance(self.prior, Truncated) else super().support()

    def describe(self) -> Description:
        return Description(is_tractable=True, traits=("own_density",))

    def inputs(self) -> dict[str, Any]:
        return {"data": self._data, "init": self._init}

    def probe(self, key: jax.Array, theta: jax.Array) -> jax.Array:
        return self.log_likelihood(theta)

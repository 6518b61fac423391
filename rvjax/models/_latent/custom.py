"""A user's own latent-variable model."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.checks import as_tree
from rvjax._core.pytree import Array, float_dtype
from rvjax.models._base import Description, as_guess, default_names
from rvjax.models._latent.base import LatentModel, Weights


class LatentVariable(LatentModel):
    """The model p(y | theta), the integral over x of exp(log_joint(x, theta, y)).

    All functions are written in JAX. With `grouped`, they see one group's data and latents.

    Args:
        data: An array or a pytree of arrays.
        log_joint: `log_joint(x, theta, data)`, that is log p(x, y | theta).
        draw: `draw(key, theta, data)`, which returns latents and their log-density, `(x, log_q)`.
            The closer q is to p(x | theta, y) the better; its tails should be no lighter.
        prior: The prior.
        init: Where to look for the posterior. Its length is the number of parameters.
        grouped: Whether the first axis of `data` runs over independent groups. Each group then has
            its own particles, so that cost grows linearly with their number.
        reparameterised: Whether `x` is a smooth function of theta for a fixed key. That allows a far
            less noisy score. It must stay False for discrete latents.
        parameter_names: A name for each parameter.
    """

    static = ("_log_density", "_draw", "_reparameterised")

    def __init__(
        self,
        data: Any,
        log_joint: Callable[[Any, jax.Array, Any], Array],
        draw: Callable[[jax.Array, jax.Array, Any], tuple[Any, Array]],
        *,
        prior: Any,
        init: Any,
        grouped: bool = False,
        reparameterised: bool = False,
        parameter_names: Sequence[str] | None = None,
    ) -> None:
        self._log_density, self._draw, self._reparameterised = log_joint, draw, bool(reparameterised)
        self._data = jax.tree.map(lambda leaf: leaf if grouped else leaf[None], as_tree("data", data))
        lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(self._data)}
        if len(lengths) > 1 or lengths & {(), (0,)}:
            raise ValueError(f"With grouped=True every array in data needs the same first axis, not {sorted(lengths)}.")
        self._init = as_guess(init)
        super().__init__(default_names(len(self._init), parameter_names), prior)

        theta = jax.ShapeDtypeStruct(self._init.shape, float_dtype())
        group = jax.tree.map(lambda leaf: leaf[0], self._data)
        drawn = jax.eval_shape(draw, jax.random.key(0), theta, group)
        if not isinstance(drawn, tuple) or len(drawn) != 2 or getattr(drawn[1], "shape", None) != ():
            raise ValueError(f"draw must return (x, log_q) with one number for log_q, but it returned {drawn}.")
        if (shape := jax.eval_shape(log_joint, drawn[0], theta, group).shape) != ():
            raise ValueError(f"log_joint must return one number, not shape {shape}. Sum its terms.")
        if reparameterised and not all(jnp.issubdtype(x.dtype, jnp.floating) for x in jax.tree.leaves(drawn[0])):
            raise ValueError("reparameterised=True needs continuous latents, but draw returned integers or booleans.")

    def num_groups(self) -> int:
        return len(jax.tree.leaves(self._data)[0])

    def group_size(self) -> int:
        return sum(int(np.prod(leaf.shape[1:])) for leaf in jax.tree.leaves(self._data))

    def describe(self) -> Description:
        return super().describe()._replace(traits=("latent", "own_proposal"))

    def has_pathwise(self) -> bool:
        return self._reparameterised

    def log_joint(self, theta: jax.Array, keys: jax.Array, pathwise: bool) -> jax.Array:
        def one(key: jax.Array, group: Any) -> jax.Array:
            x, log_q = self._draw(random.jax_key(key), theta if pathwise else jax.lax.stop_gradient(theta), group)
            return jnp.asarray(self._log_density(x, theta, group) - log_q, theta.dtype)

        return jax.vmap(jax.vmap(one, in_axes=(0, None)))(keys, self._data)

    def weigh(self, theta: jax.Array, keys: jax.Array) -> Weights:
        return Weights.of(self.log_joint(theta, keys, pathwise=False))

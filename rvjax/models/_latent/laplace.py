"""A proposal for continuous latents, placed and shaped by their posterior's mode and curvature."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core import small_matrices as small
from rvjax._core.checks import as_tree
from rvjax._core.pytree import stored

MAX_LATENTS = 64  # each adds some 3% to the variance of the weights
LOGISTIC_SCALE = 0.6  # of the noise, in sds. Its tails are heavier than a log-concave posterior's mostly are
_MAX_STEPS, _CLOSE = 60, 0.01  # Newton steps; the squared length of one, in sds, at which they stop


@dataclasses.dataclass(frozen=True)
class Laplace:
    log_joint: Callable[..., Any]
    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    start: tuple[float, ...]

    @classmethod
    def of(cls, log_joint: Callable[..., Any], latent_init: Any) -> "Laplace":
        leaves, structure = jax.tree.flatten(as_tree("latent_init", latent_init))
        start = np.concatenate([np.ravel(leaf) for leaf in leaves]).astype(float)
        if not 0 < len(start) <= MAX_LATENTS:
            raise ValueError(
                f"latent_init has {len(start)} values, and a built proposal takes 1 to {MAX_LATENTS}. Pass "
                f"grouped=True with one group's latents, or use StateSpace for a series, or give draw."
            )
        return cls(log_joint, structure, tuple(leaf.shape for leaf in leaves), tuple(start.tolist()))

    def _unflatten(self, flat: jax.Array) -> Any:
        parts = jnp.split(flat, np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes])[:-1])
        return jax.tree.unflatten(self.structure, map(jnp.reshape, parts, self.shapes))

    def check(self, theta: Any, data: Any) -> None:
        try:
            shape = jax.eval_shape(self.log_joint, self._unflatten(jnp.array(self.start)), theta, data).shape
        except (TypeError, IndexError) as error:
            raise ValueError(f"log_joint fails at latent_init. Give that the latents' shape. ({error})") from error
        if shape:
            raise ValueError(f"log_joint must return one number, not shape {shape}. Sum its terms.")

    def _newton(self, flat: jax.Array, theta: jax.Array, data: Any) -> tuple[jax.Array, Any, jax.Array]:
        """The step, a root of the curvature, and the step's squared length."""
        slope = jax.grad(lambda x: self.log_joint(self._unflatten(x), theta, data))
        hessian, gradient = jax.jacfwd(lambda x: (slope(x),) * 2, has_aux=True)(flat)
        root = small.absolute_root(small.lift(-hessian))
        white = small.solve(root, small.lift(gradient))
        return small.as_vector(small.solve(root, white, transposed=True)), root, small.squared_norm(white)

    def _mode(self, theta: jax.Array, data: Any) -> jax.Array:
        def climb(carry: Any) -> Any:
            flat, value, share, _, count = carry
            step, _, length = self._newton(flat, theta, data)
            new = jnp.asarray(self.log_joint(self._unflatten(flat + share * step), theta, data), flat.dtype)
            gains = new >= value
            flat, value = jnp.where(gains, flat + share * step, flat), jnp.where(gains, new, value)
            return flat, value, jnp.where(gains, jnp.minimum(4 * share, 1), share / 4), length, count + 1

        start = jnp.array(self.start, theta.dtype)
        one = jnp.ones((), theta.dtype)
        first = (start, jnp.asarray(self.log_joint(self._unflatten(start), theta, data), start.dtype), one, one, 0)
        return jax.lax.while_loop(lambda carry: (carry[3] > _CLOSE) & (carry[4] < _MAX_STEPS), climb, first)[0]

    def __call__(self, key: jax.Array, theta: jax.Array, data: Any) -> tuple[Any, jax.Array]:
        mode = self._mode(*jax.lax.stop_gradient((theta, data)))
        # One more step gives the mode its derivative in theta. Far from a mode it could do harm, so it is cut short.
        newton = jax.jit(self._newton, inline=True)  # so that its two uses share a trace
        step, _, length = newton(mode, theta, data)
        mode += step * jax.lax.rsqrt(jnp.maximum(jax.lax.stop_gradient(length), 1))
        root = newton(mode, theta, data)[1]
        words = random.threefry(jax.random.key_data(key), 0, random.counters(mode.shape))[0]
        uniform = random.to_uniform(stored(jnp.asarray(words)), mode.dtype)  # or XLA would draw it for each use
        noise = small.lift(LOGISTIC_SCALE * (jnp.log(uniform) - jnp.log1p(-uniform)))
        log_q = jnp.log(uniform * (1 - uniform) / LOGISTIC_SCALE).sum() + small.log_determinant(root)
        return self._unflatten(mode + small.as_vector(small.solve(root, noise, transposed=True))), log_q

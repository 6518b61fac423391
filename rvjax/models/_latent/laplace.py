"""A proposal for continuous latents, placed and shaped by their posterior's mode and curvature."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import small_matrices as small
from rvjax._core.checks import as_tree
from rvjax.models._latent.limits import Limits, find_limits
from rvjax.models._latent.tails import WIDE_SHARE, BuiltProposal, draw_noise

MAX_LATENTS = 64  # each adds some 3% to the variance of the weights
_WIDTHS = (4, 16, 64)  # of the wide noise, which reaches a heavy tail or a second mode
_MAX_STEPS, _CLOSE = 60, 0.01  # Newton steps; the squared length of one, in sds, at which they stop


@dataclasses.dataclass(frozen=True)
class Laplace(BuiltProposal):
    log_joint: Callable[..., Any]
    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    start: tuple[float, ...]
    limits: Limits | None = None
    wide_share: float = WIDE_SHARE

    @classmethod
    def of(cls, log_joint: Callable[..., Any], latent_init: Any, bounds: Any) -> "Laplace":
        leaves, structure = jax.tree.flatten(tree := as_tree("latent_init", latent_init))
        start = np.concatenate([np.ravel(leaf) for leaf in leaves]).astype(float)
        if not 0 < len(start) <= MAX_LATENTS:
            raise ValueError(
                f"latent_init has {len(start)} values, and a built proposal takes 1 to {MAX_LATENTS}. Pass "
                f"grouped=True with one group's latents, or use StateSpace for a series, or give draw."
            )
        limits = None if bounds is None else Limits.declared(bounds, tree)
        return cls(log_joint, structure, tuple(leaf.shape for leaf in leaves), tuple(start.tolist()), limits)

    def with_limits(self, theta: Any, data: Any) -> "Laplace":
        """Those that the density of these groups shows, unless it has declared ones."""
        return dataclasses.replace(self, limits=self.limits or find_limits(_Flat(self), self.start, theta, data))

    def plain(self) -> "Laplace":
        limits = self.limits if self.limits and self.limits.is_declared else None
        return dataclasses.replace(self, wide_share=0.0, limits=limits)

    def _latents(self, free: jax.Array) -> tuple[Any, jax.Array | float]:
        """With the log of the Jacobian."""
        flat, log_jacobian = self.limits.constrain(free) if self.limits else (free, 0.0)
        return self._unflatten(flat), log_jacobian

    def _density(self, free: jax.Array, theta: jax.Array, data: Any) -> jax.Array:
        latents, log_jacobian = self._latents(free)
        return self.log_joint(latents, theta, data) + log_jacobian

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
        slope = jax.grad(lambda x: self._density(x, theta, data))
        hessian, gradient = jax.jacfwd(lambda x: (slope(x),) * 2, has_aux=True)(flat)
        root = small.absolute_root(small.lift(-hessian))
        white = small.solve(root, small.lift(gradient))
        return small.as_vector(small.solve(root, white, transposed=True)), root, small.squared_norm(white)

    def _mode(self, theta: jax.Array, data: Any) -> jax.Array:
        def climb(carry: Any) -> Any:
            flat, value, share, _, count = carry
            step, _, length = self._newton(flat, theta, data)
            new = jnp.asarray(self._density(flat + share * step, theta, data), flat.dtype)
            gains = new >= value
            flat, value = jnp.where(gains, flat + share * step, flat), jnp.where(gains, new, value)
            return flat, value, jnp.where(gains, jnp.minimum(4 * share, 1), share / 4), length, count + 1

        start = jnp.array(self.limits.unconstrain(self.start) if self.limits else self.start, theta.dtype)
        one = jnp.ones((), theta.dtype)
        first = (start, jnp.asarray(self._density(start, theta, data), start.dtype), one, one, 0)
        return jax.lax.while_loop(lambda carry: (carry[3] > _CLOSE) & (carry[4] < _MAX_STEPS), climb, first)[0]

    def __call__(self, key: jax.Array, theta: jax.Array, data: Any) -> tuple[Any, jax.Array]:
        mode = self._mode(*jax.lax.stop_gradient((theta, data)))
        # One more step gives the mode its derivative in theta. Far from a mode it could do harm, so it is cut short.
        newton = jax.jit(self._newton, inline=True)  # so that its two uses share a trace
        step, _, length = newton(mode, theta, data)
        mode += step * jax.lax.rsqrt(jnp.maximum(jax.lax.stop_gradient(length), 1))
        root = newton(mode, theta, data)[1]
        noise, log_q = draw_noise(key, len(mode), jnp.array(_WIDTHS, mode.dtype), self.wide_share)
        latents, log_jacobian = self._latents(
            mode + small.as_vector(small.solve(root, small.lift(noise), transposed=True))
        )
        return latents, log_q + small.log_determinant(root) - log_jacobian


@dataclasses.dataclass(frozen=True)
class _Flat:
    """The density of flattened latents, as a static argument."""

    proposal: Laplace

    def __call__(self, flat: jax.Array, theta: jax.Array, data: Any) -> jax.Array:
        return self.proposal._density(flat, theta, data)

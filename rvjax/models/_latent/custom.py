"""A user's own latent-variable model."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.checks import as_tree
from rvjax._core.compilation import QuickJit
from rvjax._core.messages import printable
from rvjax._core.pytree import Array, float_dtype, full_precision, take
from rvjax._core.remarks import Remark
from rvjax._core.user_code import any_key
from rvjax._inputs.axes import or_numbers
from rvjax._inputs.screening import Screen, are_known, unless_spoiled
from rvjax._inputs.trees import join_tree
from rvjax.models._base import Description
from rvjax.models._latent.base import MAX_EXIT_SHARE, LatentModel, Weights
from rvjax.models._latent.functions import UserFunction, adapt, adapt_optional, read_parameters
from rvjax.models._latent.laplace import Laplace
from rvjax.models._latent.tails import WIDE_SHARE, BuiltProposal

_CHECK_PARTICLES, _CHECK_NUMBERS = 8192, 2**23  # for each group, and for them all
_CHECK_SHARE = 0.9  # of those, that are wide
_SELDOM = 1000  # a weight, over the mean, that a run's few particles seldom meet
_MAX_UNSEEN = 0.25  # the groups' shares of their mass that lie at such weights, added up


class LatentVariable(LatentModel):
    """The model p(y | theta), the integral over x of exp(log_joint(x, theta, y)).

    All functions are written in JAX. With `grouped`, they see one group's data and latents.

    Args:
        data: An array or a pytree of arrays. Those from pandas and xarray are lined up by their labels.
        log_joint: `log_joint(x, theta, data)`, that is log p(x, y | theta).
        draw: `draw(key, theta, data)`, which returns latents and their log-density, `(x, log_q)`.
            The closer q is to p(x | theta, y) the better; its tails should be no lighter. By default it is built from
            the mode and curvature of `log_joint`, with wide tails, which suits continuous latents.
        prior: The prior.
        init: Where to look for the posterior. A dict names the parameters, and the functions then get a dict as theta.
        grouped: Whether the first axis of `data` runs over independent groups. Each group then has
            its own particles, so that cost grows linearly with their number.
        reparameterised: Whether `x` is a smooth function of theta for a fixed key. That allows a far
            less noisy score. It must stay False for discrete latents.
        parameter_names: A name for each parameter.
        latent_init: Without `draw`: the latents' shape, and where the search for their mode starts. With `grouped`
            it is by default one number for each group.
        draw_data: `draw_data(key, x, theta, data)`, new observations for `rvjax.latent.predict`.
        draw_latent: `draw_latent(key, theta, data)`, latents from their prior, for predictions in new groups.
        latent_bounds: Without `draw`: (low, high), each a number or shaped like `latent_init`. A density that ends at
            0, or at 0 and 1, is noticed without it, except under `jit`.
    """

    static = ("_log_density", "_draw", "_reparameterised", "_draw_data", "_draw_latent")
    _groups = Remark(None)  # their labels, if they have any

    def __init__(
        self,
        data: Any,
        log_joint: Callable[[Any, jax.Array, Any], Array],
        draw: Callable[[jax.Array, jax.Array, Any], tuple[Any, Array]] | None = None,
        *,
        prior: Any,
        init: Any,
        grouped: bool = False,
        reparameterised: bool = False,
        parameter_names: Sequence[str] | None = None,
        latent_init: Any = None,
        draw_data: Callable[[jax.Array, Any, jax.Array, Any], Any] | None = None,
        draw_latent: Callable[[jax.Array, jax.Array, Any], Any] | None = None,
        latent_bounds: tuple[Any, Any] | None = None,
    ) -> None:
        self._init, names, prior, keys = read_parameters(init, parameter_names, prior)
        if draw is not None and latent_bounds is not None:
            raise ValueError("latent_bounds shapes the built proposal. Leave it out, since draw was given.")
        if draw is None and latent_init is None:
            if not grouped:
                raise ValueError("Without draw, pass latent_init, which gives the latents' shape.")
            latent_init = 0.0
        self._log_density = adapt("log_joint(x, theta, data)", log_joint, keys)
        given = draw if isinstance(draw, BuiltProposal) else adapt_optional("draw(key, theta, data)", draw, keys)
        self._draw: Any = given or Laplace.of(self._log_density, latent_init, latent_bounds)
        self._draw_data = adapt_optional("draw_data(key, x, theta, data)", draw_data, keys)
        self._draw_latent = adapt_optional("draw_latent(key, theta, data)", draw_latent, keys)
        self._reparameterised = bool(reparameterised) or draw is None
        data, remarks, groups = join_tree("data", data, grouped)
        self._remarks = Remark(remarks)
        self._groups = Remark(groups)
        self._data = jax.tree.map(lambda leaf: leaf if grouped else leaf[None], as_tree("data", data))
        lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(self._data)}
        if len(lengths) > 1 or lengths & {(), (0,)}:
            raise ValueError(f"With grouped=True every array in data needs the same first axis, not {sorted(lengths)}.")
        super().__init__(names, prior)

        theta = jax.ShapeDtypeStruct(self._init.shape, float_dtype())
        group = jax.tree.map(lambda leaf: leaf[0], self._data)
        if isinstance(self._draw, Laplace):
            self._draw.check(theta, group)
            self._draw = self._draw.with_limits(self._init, self._data)
        drawn = jax.eval_shape(self._draw, any_key(), theta, group)
        if not isinstance(drawn, tuple) or len(drawn) != 2 or getattr(drawn[1], "shape", None) != ():
            raise ValueError(f"draw must return (x, log_q) with one number for log_q, but it returned {drawn}.")
        if (shape := jax.eval_shape(self._log_density, drawn[0], theta, group).shape) != ():
            raise ValueError(f"log_joint must return one number, not shape {shape}. Sum its terms.")
        if reparameterised and not all(jnp.issubdtype(x.dtype, jnp.floating) for x in jax.tree.leaves(drawn[0])):
            raise ValueError("reparameterised=True needs continuous latents, but draw returned integers or booleans.")

        def at_group(number: jax.Array) -> dict[str, Any]:
            return {"data": jax.tree.map(lambda leaf: take(leaf, number), self._data)}

        for function in (self._log_density, self._draw, self._draw_data, self._draw_latent):
            if isinstance(function, UserFunction):
                function.check_rows(np.arange(self.num_groups()), at_group, key=any_key(), x=drawn[0], theta=theta)
        screen = Screen()
        screen.require_finite(self._data)
        if not are_known(self._data):
            self._log_density.screen_rows(np.arange(self.num_groups()), at_group, screen, x=drawn[0], theta=theta)
        self._init = screen.spoil(self._init)

    def num_groups(self) -> int:
        return len(jax.tree.leaves(self._data)[0])

    def row_labels(self, of_data: bool) -> Remark:
        return self._groups.map(functools.partial(or_numbers, count=self.num_groups()))

    def group_size(self) -> int:
        return sum(int(np.prod(leaf.shape[1:])) for leaf in jax.tree.leaves(self._data))

    def inputs(self) -> dict[str, Any]:
        return {"data": self._data, "init": self._init, "reparameterised": self._reparameterised}

    def has_pathwise(self) -> bool:
        return self._reparameterised

    def log_joint(self, theta: jax.Array, keys: Array, pathwise: bool) -> jax.Array:
        def one(key: Array, group: Any) -> jax.Array:
            x, log_q = self._draw(random.jax_key(key), theta if pathwise else jax.lax.stop_gradient(theta), group)
            return jnp.asarray(self._log_density(x, theta, group) - log_q, theta.dtype)

        return unless_spoiled(jax.vmap(jax.vmap(one, in_axes=(0, None)))(keys, self._data), self._init)

    def weigh(self, theta: jax.Array, keys: Array) -> Weights:
        weights = Weights.of(self.log_joint(theta, keys, pathwise=False))
        if not isinstance(self._draw, BuiltProposal):
            return weights
        # A wide particle may overflow, which says nothing of where the latents end.
        return weights._replace(exits=jnp.where(self.are_wide(keys), 0, weights.exits))

    def are_wide(self, keys: Array) -> jax.Array:
        """Which particles of a built proposal come from its wide part."""
        return jax.vmap(jax.vmap(lambda key: self._draw.is_wide(random.jax_key(key))))(keys)

    def sturdier(self) -> Self:
        return self._replace(_draw=self._draw.sturdier()) if isinstance(self._draw, BuiltProposal) else self

    def plain(self) -> Self:
        return self._replace(_draw=self._draw.plain()) if isinstance(self._draw, BuiltProposal) else self

    def describe(self) -> Description:
        facts = super().describe()
        if isinstance(self._draw, Laplace):
            return facts._replace(traits=(*facts.traits, "built_proposal"))
        return (
            facts if isinstance(self._draw, BuiltProposal) else facts._replace(traits=(*facts.traits, "own_proposal"))
        )

    def outcomes(self) -> list[np.ndarray]:
        return jax.tree.leaves(self._data)

    def notes_on(self, draws: np.ndarray) -> tuple[str, ...]:
        """Checks a proposal that was built from the user's density against a sturdier one."""
        if not isinstance(self._draw, Laplace):
            return ()
        count = int(np.clip(_CHECK_NUMBERS // (self.num_groups() * self.group_size()), 256, _CHECK_PARTICLES))
        keys = random.split(np.zeros(2, np.uint32), self.num_groups(), count)
        theta = np.median(draws, axis=0).astype(float_dtype())
        unseen, exits = jax.device_get(
            _check_proposal(self._replace(_draw=self._draw.sturdier(_CHECK_SHARE)), theta, keys)
        )
        if exits > MAX_EXIT_SHARE:
            return (
                f"log_joint is zero or NaN at {exits:.1%} of the proposed latents, so they seem to be bounded. Declare "
                f"that with latent_bounds=(low, high), or write the model in their log.",
            )
        if unseen.sum() > _MAX_UNSEEN:
            return (
                f"The built proposal seldom reaches {unseen.max():.0%} of the latents' posterior in group "
                f"{printable(str(self.labels()[unseen.argmax()]))}, as with a second mode, so the mcse may be too "
                f"small. Pass a draw that covers it.",
            )
        return ()

    def why_impossible(self, theta: np.ndarray) -> str:
        weights = jax.jit(type(self).weigh)(self, theta, random.split(np.zeros(2, np.uint32), self.num_groups(), 16))
        dead = np.flatnonzero(np.isinf(weights.log).all(1))
        if not 0 < len(dead) < self.num_groups():
            return ""
        return (
            f"Group {self.labels()[dead[0]]} has zero or undefined density at every draw of its latents, near theta = "
            f"{theta}. Correct its data. If they are right, check log_joint, and init."
        )

    def latents(self, theta: jax.Array, keys: Array) -> Any:
        return jax.vmap(lambda key, group: self._draw(random.jax_key(key), theta, group)[0])(keys, self._data)

    def replicate(self, key: Array, theta: jax.Array, latents: Any) -> Any:
        if self._draw_data is None:
            raise ValueError("New data need the model's draw_data(key, x, theta, data).")
        if latents is None and self._draw_latent is None:
            raise ValueError("conditional=False needs the model's draw_latent(key, theta, data).")

        def one(keys: Array, x: Any, group: Any) -> Any:
            x = self._draw_latent(random.jax_key(keys[0]), theta, group) if x is None else x
            return self._draw_data(random.jax_key(keys[1]), x, theta, group)

        return jax.vmap(one)(random.split(key, self.num_groups(), 2), latents, self._data)


@QuickJit
@full_precision
def _check_proposal(sturdy: LatentVariable, theta: jax.Array, keys: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each group's share of its mass that a fit seldom reaches, and the share of proposals that have no density."""
    weights = sturdy.weigh(theta, keys)
    shares = jnp.nan_to_num(jax.nn.softmax(weights.log))
    is_wide = sturdy.are_wide(keys)
    is_seldom = shares * keys.shape[1] > _SELDOM * WIDE_SHARE / _CHECK_SHARE
    return jnp.where(is_seldom & is_wide, shares, 0).sum(1), weights.exits.mean() / (1 - _CHECK_SHARE)

"""Priors. Their arguments broadcast over the parameters.

Wherever a prior is asked for, a frozen SciPy distribution, a log-density function or any object with `log_prob` also
works, and so does a list with one prior for each parameter.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rvjax._core import doors as _doors
from rvjax._core import scipy_densities
from rvjax._core.checks import as_finite, as_real, is_covariance
from rvjax._core.pytree import Array, ByIdentity, Pytree, children, float_dtype, full_precision, is_traced, namespace

__all__ = [
    "Beta",
    "Flat",
    "Gamma",
    "HalfNormal",
    "MultivariateNormal",
    "Normal",
    "SpikeAndSlab",
    "Truncated",
    "Uniform",
]


class Prior(Pytree):
    static = ("_large_shape",)
    _large_shape = scipy_densities.LARGE_SHAPE  # from where densities take a formula that rounds better

    def log_prob(self, theta: Array) -> jax.Array:
        """The log-density of one parameter vector, summed over its entries."""
        return jnp.sum(self._log_densities(jnp.asarray(theta, float)))

    def _log_densities(self, theta: jax.Array) -> jax.Array:
        raise NotImplementedError

    def box(self) -> tuple[ArrayLike, ArrayLike]:
        return -np.inf, np.inf

    def fits(self, size: int) -> bool:
        """Whether it can be the prior of so many parameters."""
        try:
            jax.eval_shape(self.log_prob, jax.ShapeDtypeStruct((size,), float_dtype()))
        except (TypeError, ValueError):
            return False
        return True

    def inputs(self) -> dict[str, Any]:
        """Its arguments, by which a checkpoint knows it."""
        given = {name: value for name, value in children(self).items() if not name.startswith("_")}
        return jax.tree.map(lambda x: x.inputs() if _is_prior(x) else x, given, is_leaf=_is_prior)

    def _parts(self) -> list["Prior"]:
        """The priors among its arguments."""
        return list(filter(_is_prior, jax.tree.leaves(children(self), is_leaf=_is_prior)))

    def is_foreign(self) -> bool:
        """Whether any of the density comes from code that rvjax cannot look into."""
        return any(part.is_foreign() for part in self._parts())

    def is_normalised(self) -> bool:
        return all(part.is_normalised() for part in self._parts())

    def log_marginal(self, place: int, value: float, size: int) -> float | None:
        """The normalised log-density of one of so many parameters, if it is known."""
        if self._parts() or not self.is_normalised():
            return None
        return float(self._log_densities(jnp.full(size, value, float_dtype()))[place])

    def is_log_concave(self) -> bool:
        """Whether that is known from its kind."""
        parts = self._parts()
        is_known = isinstance(self, Normal | HalfNormal | MultivariateNormal | Uniform | Flat)
        return all(part.is_log_concave() for part in parts) if parts else is_known

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value}' for name, value in vars(self).items())})"


def _is_prior(node: Any) -> bool:
    return isinstance(node, Prior)


def _positive(name: str, value: Any) -> Array:
    array = as_finite(name, value).astype(float)
    if not is_traced(array) and (array <= 0).any():
        raise ValueError(f"{name} must be positive, but it is {value}.")
    return array


def _ordered(low: Array, high: Array) -> tuple[Array, Array]:
    if not is_traced(low, high) and not np.all(low < high):
        raise ValueError(f"low must be below high, but low={low} and high={high}.")
    return low.astype(float), high.astype(float)


class Normal(Prior):
    """Independent normal priors with mean `loc` and standard deviation `scale`."""

    def __init__(self, loc: Any, scale: Any) -> None:
        self.loc, self.scale = as_finite("loc", loc).astype(float), _positive("scale", scale)

    def _log_densities(self, theta: jax.Array) -> jax.Array:
        loc, scale = (jnp.broadcast_to(value, theta.shape) for value in (self.loc, self.scale))
        return -0.5 * ((theta - loc) / scale) ** 2 - jnp.log(scale) - 0.5 * float(np.log(2 * np.pi))


class HalfNormal(Prior):
    """Independent priors on positive values: the absolute value of a normal with mean zero and sd `scale`."""

    def __init__(self, scale: Any) -> None:
        self.scale = _positive("scale", scale)

    def _log_densities(self, theta: jax.Array) -> jax.Array:
        scale = jnp.broadcast_to(self.scale, theta.shape)
        inside = -0.5 * (theta / scale) ** 2 - jnp.log(scale) - 0.5 * float(np.log(np.pi / 2))
        return jnp.where(theta >= 0, inside, -jnp.inf)

    def box(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, np.inf


class MultivariateNormal(Prior):
    """A normal prior with a full covariance matrix, as Bergm's `prior.mean` and `prior.sigma` give.

    Args:
        mean: One number, or one for each parameter.
        covariance: A symmetric, positive definite matrix.
    """

    def __init__(self, mean: Any, covariance: Any) -> None:
        self.covariance, mean = as_finite("covariance", covariance).astype(float), as_finite("mean", mean)
        size, xp = (self.covariance.shape or (0,))[0], namespace(mean, self.covariance)
        if self.covariance.shape != (size, size) or mean.shape not in ((), (size,)):
            raise ValueError(
                f"covariance must be a square matrix and mean a number or a vector as long, but their shapes are "
                f"{self.covariance.shape} and {mean.shape}."
            )
        if xp is np and not is_covariance(np.asarray(self.covariance), asymmetry=1e-6, least=1e-12):
            raise ValueError("covariance must be symmetric and positive definite. It holds variances, not sds.")
        self.mean = xp.broadcast_to(mean, size) * 1.0
        self._whitening = xp.linalg.inv(xp.linalg.cholesky(self.covariance))

    @full_precision
    def _log_densities(self, theta: jax.Array) -> jax.Array:
        if theta.size != len(self.mean):
            raise ValueError(f"its covariance is for {len(self.mean)} parameter(s)")
        white = self._whitening @ (theta - self.mean)
        return -0.5 * white**2 + jnp.log(jnp.diagonal(self._whitening)) - 0.5 * float(np.log(2 * np.pi))

    def log_marginal(self, place: int, value: float, size: int) -> float | None:
        return Normal(self.mean[place], self.covariance[place, place] ** 0.5).log_marginal(0, value, 1)

    def __repr__(self) -> str:
        return f"MultivariateNormal(mean={self.mean}, covariance={self.covariance.tolist()})"


class Uniform(Prior):
    """Independent uniform priors between `low` and `high`."""

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = _ordered(as_finite("low", low), as_finite("high", high))

    def _log_densities(self, theta: jax.Array) -> jax.Array:
        low, high = (jnp.broadcast_to(value, theta.shape) for value in self.box())
        return jnp.where((theta >= low) & (theta <= high), -jnp.log(high - low), -jnp.inf)

    def box(self) -> tuple[ArrayLike, ArrayLike]:
        return self.low, self.high


class Gamma(Prior):
    """Independent gamma priors with mean `shape * scale`. Keywords keep a rate from being misread."""

    def __init__(self, *, shape: Any, scale: Any) -> None:
        self.shape, self.scale = _positive("shape", shape), _positive("scale", scale)

    def _log_densities(self, theta: jax.Array) -> jax.Array:
        shape, scale = (jnp.broadcast_to(value, theta.shape) for value in (self.shape, self.scale))
        standard = jnp.where(theta > 0, theta, 1) / scale
        inside = scipy_densities.log_density("gamma", standard, [shape], self._large_shape) - jnp.log(scale)
        return jnp.where(theta > 0, inside, -jnp.inf)

    def box(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, np.inf


class Beta(Prior):
    """Independent beta priors, with mean `a / (a + b)`."""

    def __init__(self, a: Any, b: Any) -> None:
        self.a, self.b = _positive("a", a), _positive("b", b)

    def _log_densities(self, theta: jax.Array) -> jax.Array:
        shapes = [jnp.broadcast_to(value, theta.shape).astype(theta.dtype) for value in (self.a, self.b)]
        is_inside = (theta > 0) & (theta < 1)
        inside = scipy_densities.log_density("beta", jnp.where(is_inside, theta, 0.5), shapes, self._large_shape)
        return jnp.where(is_inside, inside, -jnp.inf)

    def box(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, 1.0


class SpikeAndSlab:
    """Exactly zero, or else normal about zero. It is for an item network's `edge_prior` and `difference_prior`.

    Args:
        scale: The sd of the normal slab: one number, or one for each parameter. A wider one favours zero.
        inclusion: The prior probability of the slab. With `Beta(a, b)` that rate is learned from the whole network.
    """

    def __init__(self, scale: Any, inclusion: Any = 0.5) -> None:
        if is_traced(scale, inclusion):
            raise TypeError("A SpikeAndSlab cannot be traced. Build and fit its model outside jit, vmap and grad.")
        self.scale = _positive("scale", scale)
        if scipy_densities.is_scipys(inclusion) and (frozen := as_prior(inclusion).inputs()).get("family") == "beta":
            loc, width, *shapes = frozen["arguments"]
            inclusion = Beta(*shapes) if (loc, width) == (0, 1) else inclusion
        is_number = isinstance(inclusion, float | np.floating) and 0 < inclusion < 1
        if not (is_number or (isinstance(inclusion, Beta) and not np.ndim(inclusion.a + inclusion.b))):
            raise ValueError(
                f"inclusion must be one number strictly between 0 and 1, or a prior such as rvjax.priors.Beta(1, 1), "
                f"not {inclusion!r}."
            )
        self.inclusion = inclusion

    def __repr__(self) -> str:
        return f"SpikeAndSlab(scale={self.scale}, inclusion={self.inclusion})"


class Flat(Prior):
    """The improper prior with constant density."""

    def _log_densities(self, theta: jax.Array) -> jax.Array:
        return jnp.zeros_like(theta)

    def is_normalised(self) -> bool:
        return False


class Truncated(Prior):
    """Any prior, restricted to a box and not renormalised.

    This is also how to declare the support of a log-density function.

    Args:
        prior: Any prior, or a JAX log-density function.
        low: The lower bound: one number, or one for each parameter.
        high: The upper bound, likewise.
    """

    def __init__(self, prior: Any, low: Any = -np.inf, high: Any = np.inf) -> None:
        self.prior = as_prior(prior)
        self.low, self.high = _ordered(as_real("low", low), as_real("high", high))

    def _log_densities(self, theta: jax.Array) -> jax.Array:
        low, high = (jnp.broadcast_to(value, theta.shape) for value in (self.low, self.high))
        return jnp.where(((theta >= low) & (theta <= high)).all(), self.prior.log_prob(theta), -jnp.inf)

    def box(self) -> tuple[ArrayLike, ArrayLike]:
        low, high = self.prior.box()
        xp = namespace(low, high, self.low, self.high)
        return xp.maximum(low, self.low), xp.minimum(high, self.high)

    def is_normalised(self) -> bool:
        low, high = self.prior.box()
        return self.prior.is_normalised() and bool(np.all(self.low <= low) and np.all(self.high >= high))


class _Each(Prior):
    """One prior for each parameter."""

    def __init__(self, priors: Sequence[Any]) -> None:
        self.priors = [as_prior(prior) for prior in priors]

    def _log_densities(self, theta: jax.Array) -> jax.Array:
        if theta.shape != (len(self.priors),):
            raise ValueError(f"the list has {len(self.priors)} prior(s)")
        return jnp.stack([prior.log_prob(theta[index]) for index, prior in enumerate(self.priors)])

    def box(self) -> tuple[ArrayLike, ArrayLike]:
        bounds = [prior.box() for prior in self.priors]
        low, high = namespace(bounds).asarray(bounds).T
        return low, high

    def log_marginal(self, place: int, value: float, size: int) -> float | None:
        return self.priors[place].log_marginal(0, value, 1)


class Joined(Prior):
    """Independent priors, each for the parameters at some places."""

    static = ("places",)

    def __init__(self, priors: Sequence[Prior], places: Sequence[np.ndarray]) -> None:
        self.priors, self.places = list(priors), tuple(tuple(own.tolist()) for own in places)

    def _log_densities(self, theta: jax.Array) -> jax.Array:
        return jnp.stack([x.log_prob(theta[np.array(own)]) for x, own in zip(self.priors, self.places, strict=True)])

    def box(self) -> tuple[ArrayLike, ArrayLike]:
        boxes, order = [prior.box() for prior in self.priors], np.argsort(np.concatenate(self.places))
        xp, sizes = namespace(boxes), list(map(len, self.places))
        low, high = (
            xp.concatenate(list(map(xp.broadcast_to, side, sizes)))[order] for side in zip(*boxes, strict=True)
        )
        return low, high

    def log_marginal(self, place: int, value: float, size: int) -> float | None:
        prior, own = next(pair for pair in zip(self.priors, self.places, strict=True) if place in pair[1])
        return prior.log_marginal(own.index(place), value, len(own))


class _Frozen(Prior):
    """A distribution from `scipy.stats`."""

    static = ("family",)

    def __init__(self, frozen: Any) -> None:
        self.family, self.arguments = scipy_densities.read_frozen(frozen)
        self.low, self.high, self.median = (np.asarray(x, float) for x in (*frozen.support(), frozen.median()))

    def _log_densities(self, theta: jax.Array) -> jax.Array:
        numbers = (self.low, self.high, self.median, *self.arguments)
        low, high, median, loc, scale, *shapes = (jnp.broadcast_to(x, theta.shape).astype(theta.dtype) for x in numbers)
        is_inside = (theta > low) & (theta < high)
        standard = (jnp.where(is_inside, theta, median) - loc) / scale  # so that no gradient is NaN
        inside = scipy_densities.log_density(self.family, standard, shapes, self._large_shape) - jnp.log(scale)
        return jnp.where(is_inside, inside, -jnp.inf)

    def box(self) -> tuple[ArrayLike, ArrayLike]:
        return self.low, self.high

    def inputs(self) -> dict[str, Any]:
        return {"family": self.family, "arguments": self.arguments}

    def __repr__(self) -> str:
        loc, scale, *shapes = self.arguments
        return f"{self.family}({''.join(f'{shape}, ' for shape in shapes)}loc={loc}, scale={scale})"


class _Foreign(Prior):
    """A user's function, or another library's distribution."""

    static = ("source",)

    def __init__(self, source: Any) -> None:
        self.source = ByIdentity(source)
        self.low, self.high = _read_support(getattr(source, "support", None))

    def _log_densities(self, theta: jax.Array) -> jax.Array:
        source = self.source.value
        value = jnp.asarray(getattr(source, "log_prob", source)(theta), theta.dtype)
        if value.shape not in ((), theta.shape):
            raise ValueError(f"it returned shape {value.shape}")
        return value

    def box(self) -> tuple[ArrayLike, ArrayLike]:
        return self.low, self.high

    def is_foreign(self) -> bool:
        return True

    def log_marginal(self, place: int, value: float, size: int) -> float | None:
        """A distribution that gives a density for each parameter is taken to be normalised, and a function is not."""
        if not hasattr(self.source.value, "log_prob"):
            return None
        values = self._log_densities(jnp.full(size, value, float_dtype()))
        return float(values.reshape(-1)[place]) if values.size == size else None

    def __repr__(self) -> str:
        return repr(self.source.value)


def _read_support(support: Any) -> tuple[Array, Array]:
    """The box that a NumPyro constraint describes."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if getattr(support, "is_discrete", False) or getattr(support, "event_dim", 0):
        raise ValueError(f"A prior's support must be a box of real numbers, not {support}. Reparametrise the model.")
    low, high = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    return np.asarray(low, float), np.asarray(high, float)


def as_prior(prior: Any) -> Prior:
    if isinstance(prior, Prior):
        return prior
    if isinstance(prior, SpikeAndSlab):
        raise TypeError("SpikeAndSlab is only for the edge_prior or difference_prior of an Ising or ordinal network.")
    if isinstance(prior, list | tuple):
        return _Each(prior)
    if scipy_densities.is_scipys(prior):
        is_joint = type(prior).__name__ == "multivariate_normal_frozen"
        return MultivariateNormal(prior.mean, prior.cov) if is_joint else _Frozen(scipy_densities.as_frozen(prior))
    if isinstance(prior, type) or not (hasattr(prior, "log_prob") or callable(prior)):
        raise TypeError(
            f"prior must be a prior such as rvjax.priors.Normal(0, 5), a JAX log-density function or an "
            f"object with log_prob, but it is {prior!r}."
        )
    return _Foreign(prior)


_doors.guard(__name__, methods=())

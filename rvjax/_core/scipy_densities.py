"""SciPy's frozen distributions as JAX log-densities, since SciPy's own cannot be traced."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats

# Beyond this shape, or these degrees of freedom, the usual formulas subtract huge log-gammas and lose their digits.
LARGE_SHAPE = 1000.0
_LOG_TWO_PI = math.log(2 * math.pi)

# For each family: the log-density at loc=0 and scale=1, which takes the shape parameters in SciPy's order.
STANDARD: dict[str, Callable[..., jax.Array]] = {
    "beta": stats.beta.logpdf,
    "cauchy": stats.cauchy.logpdf,
    "chi2": stats.chi2.logpdf,
    "expon": lambda z: -z,
    "gamma": stats.gamma.logpdf,
    "halfcauchy": lambda z: stats.cauchy.logpdf(z) + math.log(2),
    "halfnorm": lambda z: stats.norm.logpdf(z) + math.log(2),
    "invgamma": lambda z, a: -(a + 1) * jnp.log(z) - 1 / z - special.gammaln(a),
    "laplace": stats.laplace.logpdf,
    "logistic": stats.logistic.logpdf,
    "lognorm": lambda z, s: stats.norm.logpdf(jnp.log(z), 0, s) - jnp.log(z),
    "loguniform": lambda z, a, b: -jnp.log(z * jnp.log(b / a)),
    "norm": stats.norm.logpdf,
    "pareto": lambda z, b: jnp.log(b) - (b + 1) * jnp.log(z),
    "t": stats.t.logpdf,
    "truncnorm": stats.truncnorm.logpdf,
    "uniform": jnp.zeros_like,
    "weibull_min": lambda z, c: jnp.log(c) + (c - 1) * jnp.log(z) - z**c,
}


def _large_gamma(z: jax.Array, shape: jax.Array) -> jax.Array:
    """About its mode, by Stirling's series. Small shapes pass through, for the beta's sake."""
    mode = jnp.maximum(shape - 1, 30)
    excess = (z - mode) / mode
    log_ratio = jnp.where(excess > -0.5, jnp.log1p(jnp.maximum(excess, -0.75)), jnp.log(z / mode))
    series = mode * (log_ratio - excess) - (_LOG_TWO_PI + jnp.log(mode)) / 2 - 1 / (12 * mode)
    return jnp.where(shape - 1 < mode, stats.gamma.logpdf(z, shape), series)


def _large_beta(z: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    total = a + b
    return _large_gamma(total * z, a) + _large_gamma(total * (1 - z), b) - _large_gamma(total, total) + jnp.log(total)


def _large_t(z: jax.Array, df: jax.Array) -> jax.Array:
    df = jnp.minimum(df, 1e18)  # which is the normal, to any precision
    return -(df + 1) / 2 * jnp.log1p(z**2 / df) - _LOG_TWO_PI / 2 - 1 / (4 * df)


_FOR_LARGE_SHAPES: dict[str, Callable[..., jax.Array]] = {
    "beta": _large_beta,
    "chi2": lambda z, df: _large_gamma(z / 2, df / 2) - math.log(2),
    "gamma": _large_gamma,
    "invgamma": lambda z, a: _large_gamma(1 / z, a) - 2 * jnp.log(z),
    "t": _large_t,
}


def log_density(family: str, z: jax.Array, shapes: Sequence[jax.Array], large: float) -> jax.Array:
    """At loc=0 and scale=1, for z inside the support. Shapes that sum to more than `large` take another formula."""
    if family not in _FOR_LARGE_SHAPES:
        return STANDARD[family](z, *shapes)
    is_large = sum(shapes) > large
    usual = STANDARD[family](z, *(jnp.where(is_large, 1, shape) for shape in shapes))  # so that no gradient is NaN
    return jnp.where(is_large, _FOR_LARGE_SHAPES[family](z, *shapes), usual)


def is_scipys(prior: Any) -> bool:
    return type(prior).__module__.startswith("scipy.stats")


def as_frozen(distribution: Any) -> Any:
    """The frozen equivalent of SciPy's `Normal`, `Uniform` or `Logistic`, shifted and scaled or not. Others pass."""
    import scipy.stats

    base = distribution
    while type(base).__name__ == "ShiftedScaledDistribution":
        base = getattr(base, "_dist", None)
    match type(base).__name__:
        case "Normal" | "StandardNormal":
            return scipy.stats.norm(distribution.mean(), distribution.standard_deviation())
        case "Logistic":
            return scipy.stats.logistic(distribution.mean(), distribution.standard_deviation() * 3**0.5 / math.pi)
        case "Uniform":
            low, high = distribution.support()
            return scipy.stats.uniform(low, high - low)
    return distribution


def read_frozen(frozen: Any) -> tuple[str, list[np.ndarray]]:
    """Its family, and its arguments: loc, scale and then the shapes."""
    family = getattr(getattr(frozen, "dist", None), "name", None)
    if family not in STANDARD:
        raise TypeError(
            f"A SciPy prior must be frozen, as scipy.stats.norm(0, 5) is, and be multivariate_normal or one of "
            f"{', '.join(STANDARD)}; or be scipy.stats.Normal, Uniform or Logistic. This is "
            f"{family or type(frozen).__name__}: use one of those or of rvjax.priors, or write its log-density in JAX."
        )
    shapes = (frozen.dist.shapes or "").replace(",", " ").split()
    given = {"loc": 0, "scale": 1} | dict(zip((*shapes, "loc", "scale"), frozen.args, strict=False)) | frozen.kwds
    if np.isnan(frozen.support()).any():
        raise ValueError(f"The prior scipy.stats.{family} has invalid arguments, {given}. Correct them.")
    return family, [np.asarray(given[name], float) for name in ("loc", "scale", *shapes)]

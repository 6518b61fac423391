"""Where chains start: a Laplace approximation to a cheap stand-in for the posterior."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.checks import as_finite
from rvjax._core.compilation import QuickJit, are_few
from rvjax._core.pytree import Array, Number, float_dtype, full_precision, namespace
from rvjax.models._base import Model
from rvjax.models._gibbs import GibbsModel
from rvjax.models._support import check_inside, log_priors

Expansion = tuple[float, np.ndarray, np.ndarray]  # value, gradient and Hessian

_DISTANCES = 2.0 ** np.array(sorted(range(-30, 20), key=abs))  # those nearest 1 first
_MAX_NEWTON_STEPS, _NEAR_MODE, _LEAST_SHARE = 100, 0.02, 0.5**30  # in sds; of a Newton step
_MAX_LOG_STEP = 2  # in the log of a parameter's distance to its bound
_MAX_RADIUS = 2.0  # of a step from simulated statistics, in sds
_FAR = 5  # prior sds from its mode, beyond which a default guess is no place to simulate


class Gaussian(NamedTuple):
    """`scale` is a square root of the covariance, in the unconstrained space anchored at `mean`."""

    mean: np.ndarray
    scale: np.ndarray

    def scatter(self, key: Array, model: Model, count: int) -> np.ndarray:
        """Starting points at which the prior is positive."""
        noise = np.random.default_rng(np.asarray(key)).normal(size=(count, len(self.mean)))
        return place(model, self.mean, noise @ self.scale.T)[0]


@functools.partial(QuickJit, is_trivial=lambda *_: True)
def _place(model: Model, anchor: jax.Array, offsets: jax.Array) -> tuple[jax.Array, jax.Array]:
    points = jax.vmap(model.free_space(anchor).inverse)(offsets)
    possible = jnp.isfinite(jax.vmap(model.log_prior)(points))[:, None]
    return jnp.where(possible, points, anchor[None]), jnp.where(possible, offsets, 0)


def place(model: Model, anchor: Array, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points from unconstrained offsets, and those offsets. Where the prior is zero they are the anchor and zero."""
    return jax.device_get(_place(model, anchor, offsets.astype(float_dtype())))


def scatter_in_trace(key: Array, model: Model, centre: Array, scale: Array, count: int) -> tuple[jax.Array, jax.Array]:
    """As `place`, for so many normal offsets."""
    return _place(model, centre, random.normal(key, 0, (count, len(centre)), float_dtype()) @ scale.T)


@QuickJit
def free_scores(model: Model, anchor: jax.Array, draws: jax.Array, scores: jax.Array) -> jax.Array:
    """Scores in the unconstrained space, for arrays shaped (steps, chains, parameters)."""
    return jax.vmap(jax.vmap(model.free_space(anchor).score))(draws, scores)


def as_init(model: Model, init: Any, num_chains: int = 1) -> np.ndarray:
    """A user's start, shaped (parameters,) or (chains, parameters)."""
    size = len(model.parameter_names)
    init = np.atleast_1d(as_finite("init", init)).astype(float_dtype())
    if init.shape not in ((size,), (num_chains, size)):
        raise ValueError(f"init needs a value for each of {model.parameter_names}, but has shape {init.shape}.")
    check_inside(model, init, "init")
    return init


def first_guess(model: Model, init: Array | None) -> np.ndarray:
    """The user's start, or else the point nearest zero that is well inside the bounds."""
    if init is not None:
        return np.asarray(init)
    if (own := model.initial_guess()) is not None:
        return as_init(model, own)
    low, high = (np.asarray(bound, float) for bound in model.box())
    margin = np.minimum((high - low) / 2, 1.0)
    guess = np.clip(0, low + margin, high - margin).astype(float_dtype())
    return _enter_support(model, guess) if model.prior.is_foreign() else guess


def _enter_support(model: Model, guess: np.ndarray) -> np.ndarray:
    """A prior function may end where it declares no bound. If it is zero at the guess, the diagonal is searched."""
    points = (guess + np.append(0, np.outer(_DISTANCES, [1, -1]))[:, None]).astype(guess.dtype)
    return points[np.isfinite(log_priors(model, points)).argmax()]


def near_guess(model: Model, init: Array | None, widest: Number = np.inf) -> np.ndarray:
    """A fixed point just off the first guess, which is often zero, where many different models agree.

    Checkpoints of formats 1 and 2 hold a model's values at the point that it gives without `widest`.
    """
    guess = first_guess(model, None if init is None else np.atleast_2d(init)[0])
    widths = np.minimum(0.05 * (np.abs(guess) + 0.5), widest)
    return Gaussian(guess, np.diag(widths)).scatter(np.zeros(2, np.uint32), model, 1)[0]


@functools.partial(
    QuickJit, static_argnums=0, is_trivial=lambda _, model, point, __: are_few(model) and len(point) < 16
)
@full_precision
def _expand(with_likelihood: bool, model: Model, anchor: jax.Array, offset: jax.Array) -> tuple[jax.Array, ...]:
    """A moved point, and the rough posterior's expansion in the unconstrained space anchored there."""
    low, high = model.box()
    point = model.free_space(anchor).inverse(offset)

    def log_density(theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        rough = model.rough_log_likelihood(theta) if with_likelihood else None
        # The gaps to the bounds are the Jacobian, up to a constant. They keep the mode inside.
        gaps = jnp.where(jnp.isfinite(low), theta - low, 1) * jnp.where(jnp.isfinite(high), high - theta, 1)
        value = model.log_prior(theta) + jnp.log(gaps).sum() + (0 if rough is None else rough)
        return value, value

    def gradient(theta: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        slope, value = jax.grad(log_density, has_aux=True)(theta)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(point)
    return point, value, slope, hessian


def expand(
    model: Model, anchor: Array, offset: Number = 0.0, with_likelihood: bool = True
) -> tuple[np.ndarray, Expansion]:
    offset = np.broadcast_to(offset, anchor.shape).astype(float_dtype())
    point, value, slope, hessian = jax.device_get(_expand(with_likelihood, model, anchor, offset))
    return point, (float(value), slope.astype(float), hessian.astype(float))


def covariance_root(hessian: Any) -> Any:
    """A square root of the inverse curvature, repaired where that is flat or has the wrong sign. In NumPy or JAX."""
    xp = namespace(hessian)
    hessian = xp.nan_to_num(hessian, posinf=0, neginf=0)
    curvature = xp.abs(hessian.diagonal())
    units = xp.where(curvature > 0, curvature, 1) ** -0.5
    values, vectors = xp.linalg.eigh(-hessian * xp.outer(units, units) + xp.diag(curvature == 0))
    return units[:, None] * vectors / xp.sqrt(xp.maximum(xp.abs(values), 1e-6))


def check_start(model: Model, point: np.ndarray, value: float) -> None:
    if not np.isfinite(value):
        check_inside(model, point, "The start")
        general = f"The data are impossible at the start, {point}. Pass an init that fits them better."
        raise ValueError(model.why_impossible(point) or general)


def has_rough_likelihood(model: Model) -> bool:
    theta = jax.ShapeDtypeStruct((len(model.parameter_names),), float_dtype())
    return jax.eval_shape(type(model).rough_log_likelihood, model, theta) is not None


def laplace(model: Model, init: Array | None) -> Gaussian:
    """Damped Newton steps on the prior times the model's rough likelihood."""
    point, (value, slope, hessian) = expand(model, first_guess(model, init))
    check_start(model, point, value)
    if not has_rough_likelihood(model):
        # The prior's own mode may be far from anything that fits the data: stay at the guess.
        spread = np.minimum(np.linalg.norm(covariance_root(hessian), axis=1), np.maximum(np.abs(point), 1))
        return Gaussian(point, np.diag(0.1 * spread))
    point, (_, _, hessian) = _climb(model, point, (value, slope, hessian))
    return Gaussian(point, covariance_root(hessian))


def _climb(model: Model, point: np.ndarray, start: Expansion) -> tuple[np.ndarray, Expansion]:
    value, slope, hessian = start
    for _ in range(_MAX_NEWTON_STEPS):
        root = covariance_root(hessian)
        white = np.nan_to_num(root.T @ slope)
        if np.linalg.norm(white) < _NEAR_MODE:
            break
        # The best of ever shorter steps, not the first that gains: near a bound a long one overshoots wildly.
        best = point, (value, slope, hessian)
        for shrink in 0.5 ** np.arange(30):
            candidate, expansion = expand(model, point, shrink * root @ white)
            if expansion[0] > best[1][0]:
                best = candidate, expansion
            elif best[1][0] > value:
                break
        if best[1][0] == value:
            break
        point, (value, slope, hessian) = best
    return point, (value, slope, hessian)


def start_in_trace(model: Model, guess: Array, scale: Array) -> tuple[Array, Array]:
    """As `laplace`, from where other data had their posterior. With no rough likelihood it stays there."""
    low, high = model.box()
    margin = jnp.minimum((high - low) / 2, 1.0)
    guess = jnp.where((low < guess) & (guess < high), guess, jnp.clip(guess, low + margin, high - margin))
    if not has_rough_likelihood(model):
        return guess, scale

    def improve(last: _Climb) -> _Climb:
        step, room = last.root @ last.white, jnp.minimum(last.point - low, high - last.point)
        # Near a bound a long step overshoots wildly, and may gain all the same.
        step *= last.share * jnp.minimum(1, (_MAX_LOG_STEP * room / jnp.abs(step)).min())
        point, value, slope, hessian = _expand(True, model, last.point, step)
        root = covariance_root(hessian)
        better = _Climb(point, value, root, jnp.nan_to_num(root.T @ slope), jnp.minimum(2 * last.share, 1), last.number)
        new = jax.tree.map(
            functools.partial(jnp.where, value > last.value), better, last._replace(share=last.share / 4)
        )
        return new._replace(number=last.number + 1)

    def goes_on(last: _Climb) -> jax.Array:
        is_far = (jnp.linalg.norm(last.white) > _NEAR_MODE) & (last.share > _LEAST_SHARE)
        return (last.number == 0) | (is_far & (last.number < _MAX_NEWTON_STEPS))

    one = jnp.ones((), guess.dtype)
    last = jax.lax.while_loop(goes_on, improve, _Climb(guess, -np.inf * one, scale, 0 * guess, one, jnp.int32(0)))
    return last.point, last.root


class _Climb(NamedTuple):
    point: Array
    value: Array
    root: Array  # of the covariance there
    white: Array  # the Newton step, in sds
    share: Array  # of that step, to try next
    number: Array  # of tries


def expand_prior(model: Model, anchor: Array, offset: Array) -> tuple[Array, ...]:
    """`expand` without the likelihood, in a trace."""
    return _expand(False, model, anchor, offset)


def rough_posterior(key: Array, model: Model, init: Array | None) -> Gaussian:
    if isinstance(model, GibbsModel) and not has_rough_likelihood(model):
        return _fisher_scoring(key, model, init)
    return laplace(model, init)


def _fisher_scoring(key: Array, model: GibbsModel, init: Array | None) -> Gaussian:
    """For Gibbs random fields with no pseudo-likelihood: Newton steps from simulated statistics."""
    point, (value, slope, hessian) = expand(model, first_guess(model, init))
    check_start(model, point, value)
    is_default = init is None and model.initial_guess() is None
    if is_default and np.abs(covariance_root(hessian).T @ slope).max() > _FAR:
        point, (value, slope, hessian) = _climb(model, point, (value, slope, hessian))
    count, radius = max(128, 4 * len(point)), _MAX_RADIUS
    last: _Trial | None = None
    for iteration in range(60):
        simulated = model.simulate_statistics(random.fold_in(key, iteration), point, count, num_sweeps=32)
        statistics = np.asarray(simulated, float)
        if not np.isfinite(statistics).all():
            raise ValueError(
                f"Simulating at theta = {point} gave NaN or infinite statistics. Pass an init where the model "
                f"is defined, and a prior whose support is no wider than the model's."
            )
        root = covariance_root(hessian - np.atleast_2d(np.cov(statistics.T)))
        gradient = slope + np.asarray(model.data_statistics(point[None]))[0] - statistics.mean(0)
        # The mean of the slopes at a step's ends says whether it gained. On a curved ridge a long one does not.
        if last is not None and (gradient + last.gradient) @ (point - last.point) < 0:
            radius = min(radius, float(np.linalg.norm(last.root.T @ last.gradient))) / 3
        else:
            last, radius = _Trial(point, root, gradient), min(2 * radius, _MAX_RADIUS)
        white = last.root.T @ last.gradient
        distance = float(np.linalg.norm(white))
        if distance < 0.5 * len(point) ** 0.5:
            break
        point, (value, slope, hessian) = expand(model, last.point, last.root @ white * min(1, radius / distance))
        if not np.isfinite(value):
            break
    assert last is not None
    return Gaussian(last.point, last.root)


class _Trial(NamedTuple):
    point: np.ndarray
    root: np.ndarray  # of the covariance there
    gradient: np.ndarray

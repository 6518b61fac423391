"""Measures how well a series' filters do, for the planner to choose among them.

The trials have their own keys and start from the model's `init`, so the findings depend on the model alone.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import linalg, random
from rvjax._core.compilation import QuickJit, are_few
from rvjax._core.pytree import Array, float_dtype, full_precision
from rvjax._filters.guided import Blind, Guide, Guided, Path, approximate, draw_path, log_densities, run_guided
from rvjax._filters.routes import flatten
from rvjax._pilot.population import BATCH, Cloud, locate
from rvjax.models._base import guess_inside
from rvjax.models._filtered import FilteredModel
from rvjax.models._latent.base import Weights

GUIDED_PARTICLES = 8  # in its trials
NEAR_PASSES, FAR_PASSES = 3, 12  # of Newton's method, from a nearby theta's path and from a poor one
_GUIDED_ROUNDS, _PLAIN_ROUNDS = 40, 10  # of the search for the posterior
_POINTS = 17  # between two paths
_LEAST_JUMP = 0.05  # in log-density
# For the integral of a transition's density: rows, draws in each, and their width in the transition's sds.
_MASS_ROWS, _MASS_DRAWS, _MASS_WIDTH, _MASS_SLACK = 16, 512, 1.4, 0.02


class Findings(NamedTuple):
    """Of one filter, across the posterior."""

    variance: float  # of the log-likelihood's estimate
    exit_share: float  # of the proposals, that leave the state space
    is_smooth: bool  # whether the log-densities of its steps are continuous in the state
    is_normalised: bool  # whether those of their inputs integrate to one
    posterior: tuple[np.ndarray, np.ndarray]  # its mean, and a root of its covariance


class Comparison(NamedTuple):
    """Estimates of the log posterior at the same points."""

    guided: np.ndarray
    plain: np.ndarray


class _Trial(NamedTuple):
    """One run of a filter at each of some points."""

    thetas: Array
    slopes: Array  # of theta in the unconstrained space
    log_priors: Array  # in that space
    log_likelihoods: Array
    exits: Array
    lineages: Any
    modes: Any = None
    approximations: Any = None  # of the log-likelihood

    def values(self) -> np.ndarray:
        return np.nan_to_num(self.log_priors + self.log_likelihoods, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)


class FilterPilot:
    """Its points lie in the unconstrained space. It keeps the best guide so far."""

    guide: Guide

    def __init__(self, model: FilteredModel, anchor: np.ndarray | None = None) -> None:
        self.model = model
        self.factor = 1  # on the steps of an SDE's guided filter
        self.guides: dict[int, Guide] = {}  # for each factor that was tried
        self._generator = np.random.default_rng(0)
        self._anchor, self._room = guess_inside(model) if anchor is None else (anchor, np.full(len(anchor), np.inf))

    def begin(self) -> bool:
        """Whether the model's own filter finds any likelihood near `init`."""
        width = np.minimum(np.where(self._anchor == 0, 1, np.abs(self._anchor)), self._room)
        self._start = Cloud(np.zeros(len(width)), np.diag(0.1 * width))
        self._first = self._try(self.model, self.scatter(self._start))
        return bool(np.isfinite(self._first.values()).any())

    def guided(self) -> FilteredModel:
        grid = self.model.setting().grid
        return self.model.trial(Guided(self.guide), GUIDED_PARTICLES, grid and tuple(self.factor * n for n in grid))

    def scatter(self, cloud: Cloud, width: float = 1) -> np.ndarray:
        return cloud.place(width * cloud.normals(self._generator))

    def locate_plain(self) -> Cloud:
        return locate(lambda at: self._try(self.model, at).values(), self._start, self._generator, _PLAIN_ROUNDS)

    def locate_guided(self) -> Cloud | None:
        """None if the guided filter cannot run, or cannot be differentiated."""
        first = self._first
        if not _has_derivatives(self.model, first.thetas[0], _pick(first.lineages, 0)):
            return None
        self.guide = Guide(_pick(first.lineages, first.values().argmax()), np.int32(FAR_PASSES))
        if not np.isfinite(self._recentre(np.zeros(first.thetas.shape))).any():
            return None
        cloud = locate(self._recentre, self._start, self._generator, _GUIDED_ROUNDS)
        self._recentre(np.tile(cloud.centre, (BATCH, 1)), NEAR_PASSES)
        return cloud

    def compare(self, guided: FilteredModel, points: np.ndarray) -> Comparison:
        return Comparison(self._try(guided, points).values(), self._try(self.model, points).values())

    def variance(self, model: FilteredModel, points: np.ndarray) -> float:
        return _variance(self._try(model, points), self._try(model, points))

    def measure(self, model: FilteredModel, cloud: Cloud) -> Findings:
        """The densities are examined only for a filter that runs on `steps`."""
        points = self.scatter(cloud)
        trial = self._try(model, points)
        variance = _variance(trial, self._try(model, points))
        is_stepped = isinstance(model.setting().filter, Blind)
        is_smooth, is_normalised = _probe(self.model, trial.thetas[0], trial.lineages) if is_stepped else (True, True)
        posterior = (np.asarray(trial.thetas[0]), np.asarray(trial.slopes[0])[:, None] * cloud.scale)
        return Findings(variance, float(trial.exits.mean()), bool(is_smooth), bool(is_normalised), posterior)

    def grid_errors(self, cloud: Cloud) -> Callable[[int], float]:
        """A function from a factor on an SDE's grid to its error, in posterior sds. Call it with 1, 2, 4 and so on.

        The error is of first order: twice the shift in the posterior that halving the steps makes, as Laplace's
        approximation sees it.
        """
        normals = cloud.normals(self._generator, BATCH * (1 + len(cloud.centre) // 8))
        design = np.column_stack([normals, np.ones(len(normals))])

        def approximate_on(factor: int, guide: Guide) -> np.ndarray:
            self.factor = factor
            self.guide = Guide(guide.path, np.int32(FAR_PASSES))
            modes, values = self._approximate(np.tile(cloud.centre, (BATCH, 1)))
            if np.isfinite(values[0]):
                self.guide = Guide(_pick(modes, 0), np.int32(FAR_PASSES))
            self.guides[factor] = self.guide
            return self._approximate(cloud.place(normals))[1]

        found = {1: approximate_on(1, self.guide)}

        def error(factor: int) -> float:
            found[2 * factor] = approximate_on(2 * factor, self.guide.halved())
            gains = found[2 * factor] - found[factor]
            if (usable := np.isfinite(gains)).mean() < 0.5:
                return np.nan
            return 2 * float(np.linalg.norm(np.linalg.lstsq(design[usable], gains[usable])[0][:-1]))

        return error

    def _try(self, model: FilteredModel, points: np.ndarray) -> _Trial:
        keys = self._generator.integers(2**32, size=(len(points), 2), dtype=np.uint32)
        anchor = self._anchor.astype(float_dtype())
        batches = points.astype(anchor.dtype).reshape(-1, BATCH, len(anchor))
        parts = [_run(model, anchor, *batch) for batch in zip(batches, keys.reshape(-1, BATCH, 2), strict=True)]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    def _approximate(self, points: np.ndarray) -> tuple[Path, np.ndarray]:
        """The likeliest paths, and Laplace's approximations to the log-likelihood."""
        if self.factor == 1:  # whose trial is already compiled
            trial = self._try(self.guided(), points)
            return trial.modes, trial.approximations
        anchor = self._anchor.astype(float_dtype())
        batches = points.astype(anchor.dtype).reshape(-1, BATCH, len(anchor))
        parts = [_laplace(self.guided(), self.guide, anchor, batch) for batch in batches]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    def _recentre(self, points: np.ndarray, passes: int = FAR_PASSES) -> np.ndarray:
        """The values at these points. The guide then starts from the likeliest path of the best."""
        trial = self._try(self.guided(), points)
        if np.isfinite(trial.values()).any():
            self.guide = Guide(_pick(trial.modes, trial.values().argmax()), np.int32(passes))
        return trial.values()


def compare_at(model: FilteredModel, draws: np.ndarray) -> Comparison:
    """A guided model's filter and the one that it was built with, at posterior draws."""
    anchor = draws.mean(0)
    pilot = FilterPilot(model.tuning()[0], anchor)
    chosen = draws[np.linspace(0, len(draws) - 1, BATCH).astype(int)]
    points = np.asarray(_free_points(pilot.model, anchor.astype(float_dtype()), chosen))
    filter, _, _, grid = model.setting()
    return pilot.compare(pilot.model.trial(filter, GUIDED_PARTICLES, grid), points)


@QuickJit
def _free_points(model: FilteredModel, anchor: jax.Array, thetas: jax.Array) -> jax.Array:
    return jax.vmap(model.free_space(anchor).forward)(thetas)


def _pick(paths: Path, index: Any) -> Path:
    return Path(paths.states[index], paths.inputs[index])


def _variance(first: _Trial, second: _Trial) -> float:
    """From two runs at each point. A normal gap's upper quartile, squared, is 2.6 times one run's variance."""
    gaps = np.nan_to_num(np.abs(first.log_likelihoods - second.log_likelihoods), nan=np.inf, posinf=np.inf)
    return float(np.sort(gaps)[3 * len(gaps) // 4] ** 2 / 2.6)


@QuickJit
@full_precision
def _run(model: FilteredModel, anchor: jax.Array, points: jax.Array, keys: Array) -> _Trial:
    filter, count, *_ = model.setting()

    def one(point: jax.Array, key: Array) -> _Trial:
        space = model.free_space(anchor)
        theta = space.inverse(point)
        lineage = None
        laplace: list[Any] = []
        if isinstance(filter, Guided):
            policy, *laplace = approximate(steps := model.steps(theta), filter.guide)
            run = run_guided(key, count, steps, policy)
        else:
            run = filter.run(model, theta, key, count)
        if isinstance(filter, Blind):
            lineage = draw_path(key, run)
        elif model.can_guide():  # a chain's inputs are its states
            flat = jax.vmap(lambda state: flatten(state, theta.dtype))(filter.draw_states(model, theta, key, run))
            lineage = Path(flat, flat)
        weights = Weights.of_run(run.log_weights)
        log_prior = model.log_prior(theta) + space.log_jacobian(theta)
        return _Trial(theta, space.slope(theta), log_prior, weights.log, weights.exits, lineage, *laplace)

    return jax.vmap(one)(points, keys)


@QuickJit
@full_precision
def _laplace(model: FilteredModel, guide: Guide, anchor: jax.Array, points: jax.Array) -> tuple[Path, jax.Array]:
    """The part of a guided `_run` that needs no particles. Every finer grid compiles it anew."""
    thetas = jax.vmap(model.free_space(anchor).inverse)(points)
    return jax.vmap(lambda theta: approximate(model.steps(theta), guide)[1:])(thetas)


@functools.partial(QuickJit, is_trivial=are_few)
@full_precision
def _probe(model: FilteredModel, theta: jax.Array, paths: Path) -> tuple[jax.Array, jax.Array | bool]:
    """Whether each step's log-density is continuous between pairs of paths; whether the inputs' is normalised."""
    steps = model.steps(theta)

    def along(share: jax.Array, first: Path, second: Path) -> tuple[jax.Array, jax.Array]:
        change = jax.tree.map(lambda a, b: (b - a) / (_POINTS - 1), first, second)
        point = jax.tree.map(lambda a, b: a + share * b, first, change)
        return jax.jvp(lambda path: log_densities(steps, path), (point,), (change,))

    pairs = (jax.tree.map(lambda leaf, k=k: leaf[k:8:2], paths) for k in (0, 1))
    shares = jnp.arange(_POINTS, dtype=theta.dtype)
    values, slopes = jax.vmap(jax.vmap(along, (None, 0, 0)), (0, None, None))(shares, *pairs)
    miss = jnp.abs(jnp.diff(values, axis=0) - (slopes[1:] + slopes[:-1]) / 2)
    allowed = jnp.abs(jnp.diff(slopes, axis=0)) + 0.1 * jnp.abs(slopes[1:]) + _LEAST_JUMP
    is_noise = isinstance(model.setting().filter, Blind)
    return ~(miss > allowed).any(), is_noise or _is_normalised(model, theta, _pick(paths, 0))


def _is_normalised(model: FilteredModel, theta: jax.Array, path: Path) -> jax.Array:
    """By importance sampling from a normal that is wider than a chain's draws. The guide uses the densities alone."""
    chain, steps = model.chain(), model.steps(theta)

    def masses(key: Array, before: jax.Array, row: Array) -> jax.Array:
        def draw(key: Array) -> jax.Array:
            states = (chain.draw_first(key, theta), chain.draw_next(key, steps.as_state(before), theta, row))
            return jnp.where(row == 0, flatten(states[0], theta.dtype), flatten(states[1], theta.dtype))

        draws = jax.vmap(draw)(random.split(key, _MASS_DRAWS))
        root = _MASS_WIDTH * linalg.cholesky(jnp.atleast_2d(jnp.cov(draws.T)))
        noise = random.normal(key, 0, draws.shape, theta.dtype)
        log_q = jax.scipy.stats.norm.logpdf(noise).sum(1) - jnp.log(jnp.diagonal(root)).sum()
        points = draws.mean(0, keepdims=True) + noise @ root.T
        return jnp.nan_to_num(jnp.exp(jax.vmap(steps.log_input, (None, 0, None))(before, points, row) - log_q))

    def is_near_one(masses: jax.Array) -> jax.Array:
        return jnp.abs(masses.mean() - 1) < _MASS_SLACK + 4 * jnp.minimum(masses.std(), 3) / masses.size**0.5

    rows = np.append(0, np.linspace(1, chain.num_rows - 1, _MASS_ROWS).astype(int))
    found = jax.vmap(masses)(random.split(np.zeros(2, np.uint32), len(rows)), path.befores()[rows], rows)
    return is_near_one(found[0]) & is_near_one(found[1:])


def _has_derivatives(model: FilteredModel, theta: Array, path: Path) -> bool:
    """A guided filter's score takes three, which JAX lacks for a few special functions."""

    def slope(function: Any) -> Any:
        return lambda *at: jax.jvp(function, at, at)[1]

    try:
        jax.eval_shape(slope(slope(slope(lambda at, path: log_densities(model.steps(at), path)))), theta, path)
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True

"""Importance sampling of the parameters, from Student t components fitted to the posterior."""

import abc
import math

import jax
import numpy as np

from rvjax._core import random
from rvjax._core.batching import map_in_batches
from rvjax._core.compilation import QuickJit
from rvjax._core.devices import each_on_cores
from rvjax._core.gaussians import Gaussians, fit_gaussians
from rvjax._core.pytree import Array, float_dtype, full_precision
from rvjax._inference.monitor import Buffers, Monitor
from rvjax._inference.walking import Walk, block_width, signed_sources
from rvjax._result import diagnostics
from rvjax.models._base import Model
from rvjax.models._gibbs import GibbsModel
from rvjax.models._latent.base import LatentModel

BATCH = 32  # points. Their random numbers follow from the batch's number
_DEGREES_OF_FREEDOM = 6
_EVEN_SHARE = 0.2  # of the points, which all components share
_BENT, _MOST_PARTS, _MOST_PARAMETERS = 0.3, 8, 12  # the gain from which one mode gets several; as many; in so many
_FILTER_RUNS = 2
# Radau's rule on [0, 1], exact to degree 6. It has a node at the point itself, which may lie beyond a cliff.
_RAY_NODES = (1 - np.sort(np.polynomial.legendre.legroots([0, 0, 0, 1, 1]))) / 2
_RAY_WEIGHTS = np.linalg.solve(np.vander(_RAY_NODES, increasing=True).T, 1 / np.arange(1, 5))


@QuickJit
def _to_free(model: Model, anchor: jax.Array, thetas: jax.Array) -> jax.Array:
    return jax.vmap(model.free_space(anchor).forward)(thetas)


@QuickJit
def _from_free(model: Model, anchor: jax.Array, free: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The parameters, and the log prior of the unconstrained point."""
    space = model.free_space(anchor)
    thetas = jax.vmap(space.inverse)(free)
    return thetas, jax.vmap(model.log_prior)(thetas) + jax.vmap(space.log_jacobian)(thetas)


class Proposal:
    """Fitted to draws shaped (chains, draws, parameters), and with a component for each of any `modes`."""

    def __init__(self, model: Model, grid: np.ndarray, modes: Gaussians | None) -> None:
        self._model = model
        rows, size = np.concatenate(grid), grid.shape[2]
        self._anchor = rows.mean(0, dtype=float).astype(float_dtype())
        self._freedom = max(_DEGREES_OF_FREEDOM, 2 * size)  # or most radii would miss a posterior of many parameters
        parts = self._fit(rows) if modes is None else self._fit_modes(rows, modes)
        self._parts = parts.weighted((1 - _EVEN_SHARE) * parts.weights + _EVEN_SHARE / len(parts.weights))
        self.centres = self._place(parts.means)[0].astype(float)

    def _free(self, thetas: np.ndarray) -> np.ndarray:
        return np.asarray(_to_free(self._model, self._anchor, thetas.astype(float_dtype())), float)

    def _place(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        padded = np.resize(free, (BATCH, free.shape[1])).astype(float_dtype())
        thetas, log_priors = jax.device_get(_from_free(self._model, self._anchor, padded))
        return thetas[: len(free)], log_priors[: len(free)]

    def _fit(self, rows: np.ndarray) -> Gaussians:
        free = self._free(rows)
        if rows.shape[1] <= _MOST_PARAMETERS:
            parts, gain = fit_gaussians(free[: len(free) // 2], free[len(free) // 2 :], _MOST_PARTS)
            if gain > _BENT:
                return parts
        return Gaussians.of(free)

    def _fit_modes(self, rows: np.ndarray, modes: Gaussians) -> Gaussians:
        """A mode with few draws keeps the shape that warm-up found."""
        labels, (low, high), found = modes.nearest(rows), self._model.box(), []
        for k, (mean, scale) in enumerate(zip(modes.means, modes.scales, strict=True)):
            own = rows[labels == k]
            if len(np.unique(own, axis=0)) < 50 * len(mean):
                own = mean + np.random.default_rng(k).normal(size=(200 * len(mean), len(mean))) @ scale.T
                own = own[((low < own) & (own < high)).all(1)]
            found.append(Gaussians.of(self._free(np.resize(own, rows.shape))))
        return Gaussians.joined(*found).weighted(np.bincount(labels, minlength=len(found)) + 1.0)

    def draw(self, key: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A batch of points, the log of the prior over the proposal at each, and their components."""
        generator, parts, freedom = np.random.default_rng(np.asarray(key)), self._parts, self._freedom
        size, picks = parts.means.shape[1], generator.choice(len(parts.weights), BATCH, p=parts.weights)
        white = generator.normal(size=(BATCH, size)) * np.sqrt(freedom / generator.chisquare(freedom, (BATCH, 1)))
        free = parts.means[picks] + sum((picks == k)[:, None] * white @ x.T for k, x in enumerate(parts.scales))
        constant = math.lgamma((freedom + size) / 2) - math.lgamma(freedom / 2) - size / 2 * math.log(freedom * math.pi)
        heights = -(freedom + size) / 2 * np.log1p(parts.squared_distances(free) / freedom)
        log_q = constant + np.logaddexp.reduce((np.log(parts.weights) - parts.log_volumes())[:, None] + heights)
        thetas, log_priors = self._place(free)
        # No simulator meets a point that the prior rules out.
        is_possible = np.isfinite(log_priors)
        thetas = np.where(is_possible[:, None], thetas, self.centres[picks]).astype(float_dtype())
        return thetas, np.where(is_possible, log_priors - log_q, -np.inf), picks


class Weigher(abc.ABC):
    """The log of a likelihood, or of an estimate with that mean."""

    batches_at_once = 8  # between checks for an interrupt
    sweeps_per_point = 0

    @abc.abstractmethod
    def __call__(self, key: Array, thetas: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """For a batch of points, each with the centre of its component."""


class Direct(Weigher):
    """For an exact likelihood, or an unbiased estimate by particles."""

    def __init__(self, model: Model) -> None:
        self._model = jax.device_put(model.sturdier() if isinstance(model, LatentModel) else model)

    def __call__(self, key: Array, thetas: np.ndarray, centres: np.ndarray) -> np.ndarray:
        return np.asarray(_log_likelihoods(self._model, random.split(key, len(thetas)), thetas), float)


@jax.jit
@full_precision
def _log_likelihoods(model: Model, keys: jax.Array, thetas: jax.Array) -> jax.Array:
    facts = model.describe()
    if facts.is_tractable or not isinstance(model, LatentModel):
        return map_in_batches(model.log_likelihood, thetas, BATCH)
    count = _FILTER_RUNS if model.is_filter() else int(np.clip(2 * model.num_groups(), 256, 2048))

    def one(pair: tuple[jax.Array, jax.Array]) -> jax.Array:
        weights = model.weigh(pair[1], random.split(pair[0], model.num_groups(), count))
        return (jax.nn.logsumexp(weights.log, axis=1) - math.log(count)).sum()

    return map_in_batches(one, (keys, thetas), max(facts.batch_size // count, 4 if model.is_filter() else 1))


class Rays(Weigher):
    """For simulations: the log-likelihood less that at the centre, by integrating its slope twice over."""

    batches_at_once = 1

    def __init__(self, model: GibbsModel, burn_in: int, memory: float) -> None:
        self._sources = signed_sources(model)
        self._width = block_width(model.describe())
        self._burn_in = burn_in
        self._stride = max(1, int(memory / 4))
        # Each parameter adds noise to a ray.
        self._count = math.ceil(max(memory, 4) * max(1.5, len(model.parameter_names) / 2) / self._stride)
        self.sweeps_per_point = 2 * len(_RAY_NODES) * len(self._sources) * (burn_in + self._count * self._stride)

    def __call__(self, key: Array, thetas: np.ndarray, centres: np.ndarray) -> np.ndarray:
        offsets = np.tile(thetas - centres, (2, len(_RAY_NODES), 1, 1))
        points, directions = (
            x.reshape(-1, self._width, x.shape[-1]) for x in (centres + _RAY_NODES[:, None, None] * offsets, offsets)
        )
        tasks = [(*pair, k) for pair in self._sources for k in range(len(points))]

        def slopes(number: int) -> np.ndarray:
            sign, source, k = tasks[number]
            walk = Walk(random.fold_in(key, number), source, points[k], directions[k])
            state = walk.advance(walk.start(), 0, 1, self._burn_in)[0]
            return sign * walk.advance(state, self._burn_in, self._count, self._stride)[1][0]

        found = np.reshape(each_on_cores(slopes, range(len(tasks))), (-1, *offsets.shape[:3])).sum(0)
        first, second = _RAY_WEIGHTS @ found
        # Noise in a log weight raises the weight's mean by half its variance, which the two repeats estimate.
        return (first + second) / 2 - np.minimum((first - second) ** 2 / 8, 0.5)


class Sample:
    """The points so far."""

    def __init__(self, key: Array, proposal: Proposal, weigher: Weigher, monitor: Monitor) -> None:
        self._key = key
        self._proposal = proposal
        self._weigher = weigher
        self._monitor = monitor
        self._log_weights, self._picks = np.zeros(0), np.zeros(0, int)

    def __len__(self) -> int:
        return len(self._picks)

    def extend(self, count: int) -> None:
        before, total = len(self) // BATCH, -(-count // BATCH)

        def weigh(number: int) -> tuple[np.ndarray, np.ndarray]:
            propose_key, weigh_key = random.split(random.fold_in(self._key, before + number), 2)
            thetas, log_ratios, picks = self._proposal.draw(propose_key)
            return log_ratios + self._weigher(weigh_key, thetas, self._proposal.centres[picks]), picks

        def body(_: None, buffers: Buffers, first: int, size: int) -> None:
            found = buffers.setdefault("points", np.zeros((total, 2, BATCH)))
            found[first : first + size] = each_on_cores(weigh, range(first, first + size))

        _, buffers, done = self._monitor.loop("weighing", body, None, total, self._weigher.batches_at_once, useful=1)
        log_weights, picks = np.concatenate(buffers["points"][:done], axis=1)
        self._log_weights = np.append(self._log_weights, np.where(np.isfinite(log_weights), log_weights, -np.inf))
        self._picks = np.append(self._picks, picks.astype(int))
        if not np.isfinite(self._log_weights).any():
            raise ValueError(
                "The likelihood is zero or NaN near all of the draws. Pass draws from this model's posterior."
            )

    def summarise(self, levels: np.ndarray) -> tuple[float, float, float, np.ndarray]:
        """With each component's level added: the log mean, its error, the effective points, each component's share."""
        log_weights = self._log_weights + levels[self._picks]
        weights = np.exp(log_weights - log_weights.max())
        relative = weights / weights.mean()
        variance = relative.var(ddof=1) / len(self) * diagnostics.widening(relative[None, :, None] - 1)[0]
        shares = np.bincount(self._picks, relative, len(levels)) / len(self)
        return log_weights.max() + math.log(weights.mean()), variance**0.5, len(self) / (relative**2).mean(), shares

"""Model evidence, by importance sampling from a Student t fitted to the posterior.

A latent-variable model has an unbiased estimate of its likelihood at each point. For a Gibbs random field, the
log-likelihood at the posterior mean is the integral of its score from a point where it is known, and short integrals
from there give it at the others.
"""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from rvjax._core import allowances, random
from rvjax._core import devices as placement
from rvjax._core.batching import map_in_batches
from rvjax._core.checks import as_count, as_finite
from rvjax._core.messages import Findings, messages
from rvjax._core.pytree import Array, float_dtype, full_precision
from rvjax._core.reports import CheckReport, Finding, as_details
from rvjax._core.status import Status
from rvjax._inference.monitor import Monitor
from rvjax._inference.preparing import notes_at, prepared
from rvjax._inference.progress import with_bar
from rvjax._inference.report import scoring_context
from rvjax._inference.sampling import start_run
from rvjax._inference.scoring import score_on_host, tune_scoring
from rvjax._inference.stages import check_eager
from rvjax._planning.plan import Blocks, Plan, Request, make_plan
from rvjax.models._base import Model
from rvjax.models._gibbs import GibbsModel
from rvjax.models._latent.base import LatentModel
from rvjax.models._support import as_grid
from rvjax.priors import Flat

_PATH_INTERVALS, _RAY_INTERVALS, _DEGREES_OF_FREEDOM = 32, 4, 8
_GROUP_PARTICLES, _FILTER_RUNS = 128, 2  # behind the likelihood at each point
_MIN_EFFECTIVE_SHARE = 0.05  # with fewer effective weights, their sd says little of the error


@dataclasses.dataclass(frozen=True, repr=False)
class Evidence:
    """A log evidence or a log Bayes factor.

    Attributes:
        value: The estimate.
        error: Its standard error, from simulation, importance sampling and quadrature together.
        warnings: What is wrong and what to change. Empty when all is well.
    """

    value: float
    error: float
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return "\n".join([f"{self.value:.4f} +/- {self.error:.4f}", *(f"Warning: {text}" for text in self.warnings)])


def log_bayes_factor(first: Evidence, second: Evidence) -> Evidence:
    """The support for `first` over `second`: two results of `log_evidence` for the same data, with different keys."""
    if not isinstance(first, Evidence) or not isinstance(second, Evidence):
        raise TypeError("log_bayes_factor takes two results of rvjax.log_evidence.")
    warnings = tuple(dict.fromkeys(first.warnings + second.warnings))
    return Evidence(first.value - second.value, math.hypot(first.error, second.error), warnings)


def _clenshaw_curtis(intervals: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes on [0, 1], and weights (2, nodes): the full rule, and the one on every other node."""
    nodes = np.cos(np.linspace(np.pi, 0, intervals + 1))
    weights = np.zeros((2, intervals + 1))
    for row, stride in enumerate((1, 2)):
        used = nodes[::stride]
        weights[row, ::stride] = np.linalg.solve(
            np.polynomial.legendre.legvander(used, len(used) - 1).T, np.eye(len(used))[0]
        )
    return (nodes + 1) / 2, weights


def _propose(key: np.ndarray, model: Model, draws: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points from a Student t fitted in the unconstrained space, and log prior over proposal at each."""
    from scipy import stats

    space = model.free_space(draws.mean(0, dtype=float).astype(draws.dtype))
    free = np.asarray(jax.jit(jax.vmap(space.forward))(draws), float)
    spread = free.std(0)
    freedom = max(_DEGREES_OF_FREEDOM, 2 * free.shape[1])  # or most radii would miss a posterior of many parameters
    student = stats.multivariate_t(shape=np.corrcoef(free.T), df=freedom, seed=np.random.default_rng(key))
    standard = student.rvs(count).reshape(count, -1)

    def place(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        theta = space.inverse(point)
        return theta, model.log_prior(theta) + space.log_jacobian(theta)

    thetas, log_priors = jax.device_get(
        jax.jit(jax.vmap(place))((free.mean(0) + standard * spread).astype(draws.dtype))
    )
    return thetas, log_priors - student.logpdf(standard) + np.log(spread).sum()


def _as_reference(model: GibbsModel, reference: tuple[Any, float] | None) -> tuple[np.ndarray, float]:
    known = model.known_log_likelihood() if reference is None else reference
    if known is None:
        raise ValueError(
            "The evidence needs one point where the likelihood is known. Pass reference=(theta, log_likelihood); "
            "at theta = 0 a discrete model's is minus the log of its number of states."
        )
    origin = np.atleast_1d(as_finite("reference", known[0])).astype(float)
    if origin.shape != (len(model.parameter_names),):
        raise ValueError(f"The reference point needs a value for each of {model.parameter_names}, not {origin}.")
    return origin, float(as_finite("reference", known[1]))


@with_bar
def log_evidence(
    key: jax.Array,
    model: Model,
    *,
    draws: Any = None,
    num_points: int | None = None,
    reference: tuple[Any, float] | None = None,
    devices: placement.Devices = None,
    progress: bool | None = None,
) -> Evidence:
    """The log marginal likelihood of a Gibbs random field or a latent-variable model. Its prior must be normalised.

    Args:
        key: A JAX key.
        model: The model.
        draws: Posterior draws, which only shape the importance sampler. By default a short run.
        num_points: Of the importance sampler; cost and precision follow it. By default 2,048, or
            512 for many parameters, or 128 for large models.
        reference: `(theta, log_likelihood)` at one point. Only a `GibbsRandomField` needs it.
        devices: As in `score`.
        progress: As in `sample`.
    """
    check_eager("log_evidence", key, model)
    if not isinstance(model, GibbsModel | LatentModel):
        raise TypeError(f"log_evidence needs a Gibbs random field or latent variables, not a {type(model).__name__}.")
    if not model.prior.is_normalised():
        raise ValueError("The evidence needs a normalised prior, which Flat and Truncated are not. Use another.")
    asked = num_points and as_count("num_points", num_points, 32)
    chosen, monitor = placement.resolve(devices), Monitor()
    sample_key, propose_key, tune_key, score_key = random.split(random.as_key(key), 4)
    known = _as_reference(model, reference) if isinstance(model, GibbsModel) else None
    model = prepared(model, samples=True)
    plan, size = make_plan(model, Request()), len(model.parameter_names)
    count = asked or plan.num_evidence_points
    if draws is None:
        run, plan = start_run(sample_key, model, plan, chosen, monitor)
        draws = run.draw(min(plan.sampling.num_draws, max(100, 2 * size)), with_scores=False).draws
    grid = np.asarray(as_grid(model, draws)[0])
    rows = grid.reshape(-1, size)
    if len(np.unique(rows, axis=0)) < 10 * size:
        raise ValueError(f"draws needs at least {10 * size} distinct rows to shape the importance sampler.")
    points, log_ratios = _propose(propose_key, model, rows, count)
    if known is None:
        return _by_particles(score_key, model, plan, rows, points, log_ratios)
    return _by_integration((tune_key, score_key), model, known, grid, points, log_ratios, chosen, monitor)


@jax.jit
@full_precision
def _log_likelihoods(model: LatentModel, keys: jax.Array, thetas: jax.Array) -> jax.Array:
    facts, count = model.describe(), _FILTER_RUNS if model.is_filter() else _GROUP_PARTICLES

    def one(pair: tuple[jax.Array, jax.Array]) -> jax.Array:
        if facts.is_tractable:
            return model.log_likelihood(pair[1])
        weights = model.weigh(pair[1], random.split(pair[0], model.num_groups(), count))
        return (jax.nn.logsumexp(weights.log, axis=1) - math.log(count)).sum()

    return map_in_batches(one, (keys, thetas), max(facts.batch_size // count, 4))


def _warnings(model: Model, blocks: Blocks, weights: np.ndarray, of_scores: Finding) -> tuple[str, ...]:
    effective = weights.sum() ** 2 / (weights**2).sum()
    status = int(of_scores.status) | Status.UNEVEN_WEIGHTS * bool(effective < _MIN_EFFECTIVE_SHARE * len(weights))
    figures = as_details(of_scores.report, CheckReport(effective_weights=effective))
    return messages(status, Findings(figures, ("evidence", *scoring_context(model, blocks))))


def _by_particles(
    key: Array, model: Model, plan: Plan, rows: np.ndarray, points: np.ndarray, log_ratios: np.ndarray
) -> Evidence:
    found = np.asarray(_log_likelihoods(model, random.split(key, len(points)), points), float) + log_ratios
    log_weights = np.where(np.isfinite(found), found, -np.inf)
    if not np.isfinite(log_weights).any():
        raise ValueError("The likelihood is zero or NaN near all of the draws. Pass draws from this model's posterior.")
    weights = np.exp(log_weights - log_weights.max())
    return Evidence(
        float(log_weights.max() + np.log(weights.mean())),
        float(weights.std(ddof=1) / weights.mean() / len(points) ** 0.5),
        notes_at(model, rows) + _warnings(model, plan.blocks, weights, Finding()),
    )


def _by_integration(
    keys: tuple[Any, Any],
    model: Model,
    reference: tuple[np.ndarray, float],
    grid: np.ndarray,
    points: np.ndarray,
    log_ratios: np.ndarray,
    chosen: tuple[Any, ...],
    monitor: Monitor,
) -> Evidence:
    (tune_key, score_key), (origin, known), (count, size) = keys, reference, points.shape
    rows = grid.reshape(-1, size)
    centre = rows.mean(0, dtype=float)

    # The long path is integrated count / 4 times over, and each ray twice.
    (path_nodes, path_weights), (ray_nodes, ray_weights) = map(_clenshaw_curtis, (_PATH_INTERVALS, _RAY_INTERVALS))
    path = np.tile(origin + path_nodes[:, None] * (centre - origin), (count // 4, 1, 1))
    rays = np.tile(centre + ray_nodes[:, None] * (points - centre)[:, None], (2, 1, 1, 1))
    thetas = np.concatenate([part.reshape(-1, size) for part in (path, rays)]).astype(float_dtype())[None]
    likelihood = model._replace(prior=Flat())
    plan = make_plan(likelihood, Request(num_points=thetas.shape[1], num_likely=len(rows)))
    blocks, tuning = tune_scoring(tune_key, likelihood, grid, plan)
    # Bias along the path adds up over many standard deviations, so these simulations run longer.
    longer = tuning._replace(length=tuning.length * 3 // 2)
    scores = score_on_host(score_key, likelihood, thetas, blocks, longer, chosen, monitor)
    on_path, on_rays = np.split(scores.final[0].astype(float), [path[..., 0].size])

    climbs = on_path.reshape(path.shape) @ (centre - origin) @ path_weights.T
    steps = (on_rays.reshape(rays.shape) * (points - centre)[:, None]).sum(-1) @ ray_weights.T
    # Noise in a log weight raises the weight's mean by half its variance, which the two repeats estimate.
    log_weights = log_ratios[:, None] + steps.mean(0) - np.minimum((steps[0] - steps[1]) ** 2 / 8, 0.5)
    peak = log_weights.max()
    weights = np.exp(log_weights - peak)
    fine, coarse = known + climbs.mean(0) + peak + np.log(weights.mean(0))
    variance = climbs[:, 0].var(ddof=1) / len(climbs) + weights[:, 0].var(ddof=1) / weights[:, 0].mean() ** 2 / count
    error = math.sqrt(variance + (allowances.QUADRATURE_GAP * (fine - coarse)) ** 2)
    warnings = _warnings(model, blocks, weights[:, 0], Finding(int(scores.status), scores.report))
    return Evidence(float(fine), error, model.notes() + warnings)

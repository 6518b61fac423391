"""Model evidence, by importance sampling of the parameters, in rounds until its error is small enough.

The likelihood at each point is exact, or an unbiased estimate by particles. For a Gibbs random field, a path gives it
at the centre of the posterior, and a short ray from there at each point.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from rvjax._core import devices as placement
from rvjax._core import labelled, random
from rvjax._core.checks import as_count, as_finite
from rvjax._core.messages import Findings, messages
from rvjax._core.provenance import Provenance, resample
from rvjax._core.pytree import Array
from rvjax._core.reports import CheckReport, Finding, ModeReport, SamplerReport, ScoreReport, as_details, read
from rvjax._core.status import Status
from rvjax._inference.importance import Direct, Proposal, Rays, Sample, Weigher
from rvjax._inference.monitor import Deadline, Monitor
from rvjax._inference.paths import Paths
from rvjax._inference.preparing import notes_at
from rvjax._inference.progress import with_bar
from rvjax._inference.resume import plan_call
from rvjax._inference.sampling import start_run
from rvjax._inference.stages import check_eager
from rvjax._pilot.length import choose_length
from rvjax._pilot.tuning import Mixing
from rvjax._planning.plan import Plan, Request
from rvjax._pooling.survey import has_closed_form
from rvjax._result.comparison import Evidence
from rvjax._result.modes import shapes_of
from rvjax._storage.archive import FilePath
from rvjax._storage.serial import digest
from rvjax.models._base import Model
from rvjax.models._gibbs import GibbsModel
from rvjax.models._latent.base import LatentModel
from rvjax.models._support import as_grid

_SHAPING_PRECISION = 0.05  # of the run whose draws shape the proposal
_FIRST_POINTS, _MOST_POINTS, _MAX_ROUNDS = 256, 2**22, 40
_MAX_GROWTH, _OVERSHOOT = 2, 1.2  # on the points. One heavy weight among few overstates what is needed
_POINTS_SHARE = 0.6  # of the error, where a path has the rest
_FINEST, _PATH_BUDGET = 0.01, 2  # with no target: the path's least aim, and its sweeps over the rays'
_MIN_EFFECTIVE = 40  # with fewer effective weights, their sd says little of the error
_DECADES = 3.0  # tenfold falls of the start's influence, before a ray is measured


def data_digests(model: Model) -> tuple[str, ...]:
    """Families hold the same outcomes in different shapes, and code two values in different ways."""
    found = []
    for array in model.outcomes():
        flat = np.ravel(array).astype(np.float32)
        is_seen = ~np.isnan(flat)
        levels, codes = np.unique(flat[is_seen], return_inverse=True)
        found.append(
            digest([is_seen, codes if len(levels) == 2 and set(levels) <= {-1, 0, 1, 2} else flat[is_seen] + 0])
        )
    return tuple(found)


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
    target_error: float | None = None,
    max_seconds: float | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_interval: float = 30.0,
) -> Evidence:
    """The log marginal likelihood of a Gibbs random field or a latent-variable model. Its prior must be normalised.

    Args:
        key: A JAX key.
        model: The model.
        draws: A result or posterior draws, which shape the importance sampler in place of a short run. A result of
            rvjax also brings its modes, and its pilot's findings.
        num_points: Of the importance sampler; cost and precision follow it. By default 2,048, or
            512 for many parameters, or 128 for large models. With `target_error`, those of the first round.
        reference: `(theta, log_likelihood)` at one point. Only a `GibbsRandomField` needs it.
        devices: For the short run, as in `sample`.
        progress: As in `sample`.
        target_error: Runs until the standard error is under this, such as 0.05.
        max_seconds: As in `estimate`, as are `checkpoint` and `checkpoint_interval`.
    """
    deadline = Deadline.after(max_seconds)
    check_eager("log_evidence", key, model)
    if not isinstance(model, GibbsModel | LatentModel):
        raise TypeError(f"log_evidence needs a Gibbs random field or latent variables, not a {type(model).__name__}.")
    if not model.prior.is_normalised():
        raise ValueError("The evidence needs a normalised prior, which Flat and Truncated are not. Use another.")
    asked = None if num_points is None else as_count("num_points", num_points, 32)
    if target_error is not None and not (np.ndim(target_error) == 0 and as_finite("target_error", target_error) > 0):
        raise ValueError(f"target_error must be one positive number, such as 0.05, not {target_error!r}.")
    is_simulated = isinstance(model, GibbsModel) and (reference is not None or not has_closed_form(model))
    known = _as_reference(model, reference) if is_simulated and isinstance(model, GibbsModel) else None
    chosen, keys = placement.resolve(devices), random.split(random.as_key(key), 4)
    given = None if draws is None else _read_draws(model, draws)
    request = Request(precision=_SHAPING_PRECISION, needs_scores=False)
    model, plan, saved = plan_call(model, request, checkpoint, checkpoint_interval)
    if saved:
        origin = None if reference is None or known is None else np.append(*known)
        settings = {"num_points": asked, "target_error": target_error, "reference": origin}
        saved.begin(call="log_evidence", key=keys[0], draws=None if given is None else given.grid, **settings)
    monitor = Monitor(saved, deadline)

    with monitor.deferring_interrupts():
        shaping = _with_every_mode(keys[0], model, plan, given, chosen, monitor)
        proposal = Proposal(model, shaping.grid, shapes_of(shaping.source.details))
        weigher: Weigher = Direct(model)
        paths, trouble = None, Finding()
        if known is not None:
            assert isinstance(model, GibbsModel)
            weigher, trouble = _rays(keys[1], model, plan, shaping, target_error)
            paths = Paths(keys[2], model, known[0], proposal.centres, 2 * plan.score_pilot.max_sweeps, monitor)
        sample = Sample(keys[3], proposal, weigher, monitor)
        usual = plan.num_evidence_points
        sample.extend(asked or (usual if target_error is None else min(usual // 2, _FIRST_POINTS)))
        found = _refine(sample, paths, len(proposal.centres), target_error, weigher.sweeps_per_point, monitor)

    # Draws only shape the proposal, so most of what may be wrong with them does no harm.
    modes = read(ModeReport, shaping.source.details)
    status = int(trouble.status) | int(shaping.source.status) & Status.WRONG_SIMULATOR
    status |= Status.UNWEIGHED_MODES * bool(modes.misses_modes)
    status |= Status.UNEVEN_WEIGHTS * bool(found.effective < min(_MIN_EFFECTIVE, len(sample) / 4))
    is_slow = paths is not None and paths.is_slow()
    status |= Status.SIMULATION_BIAS * (is_slow and not monitor.was_interrupted)
    is_missed = target_error is not None and found.error > target_error
    status |= Status.INTERRUPTED if monitor.was_interrupted else Status.TARGET_MISSED * is_missed
    figures = as_details(modes, trouble.report, CheckReport(effective_weights=np.asarray(found.effective)))
    context = ("evidence", "model", *model.describe().traits, *monitor.traits())
    notes = notes_at(model, shaping.rows()) if isinstance(model, LatentModel) else model.notes()
    # Modes that were never found, and simulations that never mixed, leave no trace in the error.
    error = (
        math.inf if monitor.cut_warm_up or modes.misses_modes or (is_slow and monitor.was_interrupted) else found.error
    )
    value = found.value + (known[1] if known else 0)
    return Evidence(value, error, notes + messages(status, Findings(figures, context)), data_digests(model))


class _Shaping(NamedTuple):
    grid: np.ndarray  # (chains, draws, parameters)
    source: Provenance

    def rows(self) -> np.ndarray:
        return np.concatenate(self.grid)


def _read_draws(model: Model, draws: Any) -> _Shaping:
    found, size = labelled.read("draws", draws, only=model.parameter_names), len(model.parameter_names)
    grid = np.asarray(as_grid(model, draws if found is None else found)[0])
    if found is not None and found.weights is not None:
        grid = np.asarray(resample(grid.reshape(-1, size), np.ravel(found.weights)))[None]
    if len(np.unique(grid.reshape(-1, size), axis=0)) < 10 * size:
        raise ValueError(f"draws needs at least {10 * size} distinct rows to shape the importance sampler.")
    return _Shaping(grid, found.provenance if found and found.provenance else Provenance())


def _with_every_mode(
    key: Array, model: Model, plan: Plan, given: _Shaping | None, devices: tuple[Any, ...], monitor: Monitor
) -> _Shaping:
    """Draws from another sampler may keep to one mode, so they serve only if a search finds no more."""
    if given and (not plan.sampling.search_steps or read(ModeReport, given.source.details).num_modes is not None):
        return given
    run, plan = start_run(key, model, plan, devices, monitor)
    chains = run.draw(plan.sampling.num_draws, with_scores=False)
    if given and shapes_of(chains.details) is None:
        return given
    return _Shaping(np.asarray(chains.draws), Provenance.of_result(chains))


def _rays(key: Array, model: GibbsModel, plan: Plan, shaping: _Shaping, target: float | None) -> tuple[Rays, Finding]:
    """With the run's own pilot, if it had one."""
    # What a ray keeps of its start biases the result by under half as much for each parameter.
    decades = _DECADES if target is None else float(np.clip(np.log10(3 * shaping.grid.shape[2] / target), 2, 4))
    pilot, details = plan.score_pilot._replace(decades=decades), shaping.source.details
    for mixing in (read(SamplerReport, details)[1:4], read(ScoreReport, details)[1:4]):
        if all(figure is not None for figure in mixing):
            pilot = pilot._replace(known=Mixing(*map(np.asarray, mixing)))
    tuning = choose_length(key, model, shaping.rows(), None, pilot, ScoreReport)
    return Rays(model, int(tuning.length), int(tuning.length) / decades), Finding(int(tuning.status), tuning.report)


class _Found(NamedTuple):
    value: float
    error: float
    effective: float  # points


def _refine(
    sample: Sample, paths: Paths | None, num_parts: int, target: float | None, cost: int, monitor: Monitor
) -> _Found:
    """`cost` is a point's, in sweeps."""
    for number in range(_MAX_ROUNDS):
        value, of_points, effective, shares = sample.summarise(paths.values() if paths else np.zeros(num_parts))
        if paths:
            paths.shares = shares
        of_paths = paths.error() if paths else 0.0
        found = _Found(float(value), math.hypot(of_points, of_paths), float(effective))
        is_unsettled = paths is not None and not paths.is_burnt_in()
        if target is None:
            aim, factor = max(of_points, _FINEST), 0.0
            is_short = paths is not None and of_paths > aim and paths.count_sweeps() < _PATH_BUDGET * cost * len(sample)
        else:
            own_aim = target * (_POINTS_SHARE if paths else 1)
            own_aim = max(own_aim, max(target**2 - of_paths**2, 0) ** 0.5)
            factor = max((of_points / own_aim) ** 2 * (found.error > target), _MIN_EFFECTIVE / effective)
            factor *= len(sample) < _MOST_POINTS
            aim = (target**2 - min(of_points, own_aim) ** 2) ** 0.5
            is_short = paths is not None and found.error > target and of_paths > aim
        if not (factor > 1 or is_short or is_unsettled) or number + 1 == _MAX_ROUNDS or monitor.has_stopped():
            break
        if factor > 1:
            sample.extend(math.ceil(len(sample) * (min(_OVERSHOOT * factor, _MAX_GROWTH) - 1)))
        if paths and (is_short or is_unsettled) and not monitor.has_stopped():
            paths.improve(aim if is_short else math.inf)
    return found

"""The first stage of a `Langevin` run: finds the posterior's mode, and how many sweeps a step needs there.

All chains share one theta, which takes Newton steps within a trust region while their simulations run on.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.compilation import QuickJit
from rvjax._core.pytree import Array, float_dtype, namespace
from rvjax._core.status import MAX_COLLAPSED_SHARE
from rvjax._pilot import fluctuations
from rvjax._pilot.segments import BURN_IN, PARTS, Segment, whole_parts
from rvjax._pilot.tuning import Tuning
from rvjax.models._gibbs import GibbsModel
from rvjax.samplers._langevin import stepping
from rvjax.samplers._langevin.dynamics import Baoab, Dynamics, LangevinState
from rvjax.samplers._start import covariance_root, expand, laplace
from rvjax.samplers._warm_up import Course, Host

_MAX_ITERATIONS, MAX_SETBACKS = 48, 8
_MIN_SEGMENTS = 16  # behind each Newton step, and at least one for each parameter
_TIMING_SEGMENTS, _TIMING_STEPS = 48, 5  # behind the choice of length; at least two for each parameter
NEAR_ENOUGH = 1.9  # a length within this factor of one that was timed needs no timing of its own
_FAR_SHARE = 8  # far from the mode, segments stay this many times shorter than the longest allowed
PINNED = 0.2  # sds: a trust region that reversals have shrunk to this holds a kink, as of a Laplace prior
_AUDIT_STEPS = 8


class Reading(NamedTuple):
    """What segments of every chain showed at one theta."""

    theta: np.ndarray
    num_sweeps: Any
    score: np.ndarray  # the likelihood's
    gradient: np.ndarray  # the log posterior's
    precision: np.ndarray  # minus its Hessian
    noise: np.ndarray  # the covariance of one segment's score
    is_close: Any
    collapsed_share: Any
    timings: fluctuations.Timings


class Search(NamedTuple):
    """A pytree of arrays, so that a checkpoint can hold it."""

    state: Any  # a `LangevinState`, or None where the chains are kept elsewhere
    theta: np.ndarray  # the next to try, and in the end the mode
    num_sweeps: Any
    radius: Any  # of the trust region, in posterior sds
    last: Reading  # the last that was no setback
    last_step: np.ndarray
    num_setbacks: Any = 0
    is_settled: Any = False


@QuickJit
def _restart(model: GibbsModel, positions: jax.Array, origins: jax.Array) -> LangevinState:
    return Baoab().restart(jnp.zeros(2, jnp.uint32), model, positions, origins)


def _start(host: Host[GibbsModel], theta: np.ndarray, origins: np.ndarray) -> LangevinState:
    """A chain at `theta` for each of `origins`, in groups of the plan's size."""
    group_size = host.plan.num_chains // host.plan.num_groups
    positions = np.tile(theta, (group_size, 1)).astype(float_dtype())
    groups = [_restart(host.model, positions, own) for own in origins.astype(np.int32).reshape(-1, group_size)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *groups)


def _hold(
    host: Host[GibbsModel], key: Array, state: LangevinState, theta: np.ndarray, num_sweeps: int, count: int
) -> tuple[LangevinState, Segment]:
    """`count` segments of every simulation at `theta`, with leading axes (steps, chains)."""
    state = state._replace(position=np.broadcast_to(theta, state.position.shape).astype(float_dtype()))
    course = Course(Baoab(), state, Dynamics.still(theta), Tuning(num_sweeps))
    course, kept = host.advance(random.split(key, len(state.position)), course, count)
    return course.state, Segment(*(kept[name] for name in Segment._fields))


def find_mode(key: Array, host: Host[GibbsModel], num_chains: int, num_sweeps: int | None) -> Search:
    rough = laplace(host.model, host.plan.first_init())
    state = _start(host, rough.mean, np.zeros(num_chains))

    def iterate(search: Search, number: int) -> Search:
        if search.is_settled or search.num_setbacks >= MAX_SETBACKS:
            return search
        return _iterate(random.fold_in(key, number), host, search, number, is_fixed=num_sweeps is not None)

    return host.repeat("search", iterate, begin(state, *rough, whole_parts(num_sweeps or PARTS)), _MAX_ITERATIONS)


def begin(state: Any, theta: Any, scale: Any, num_sweeps: Any) -> Search:
    """From a normal approximation to the posterior."""
    whitening, zeros = namespace(scale).linalg.inv(scale), np.zeros(len(theta))
    untimed, precision = fluctuations.Timings(*[fluctuations.Timing(0.0, 0.0, 0.0)] * 2), whitening.T @ whitening
    guess = Reading(theta, num_sweeps, zeros, zeros, precision, 0 * precision, False, 0.0, untimed)
    return Search(state, theta, num_sweeps, 2 + len(zeros) ** 0.5, guess, zeros)


def _read(key: Array, host: Host[GibbsModel], search: Search, segments_wanted: int) -> tuple[LangevinState, Reading]:
    length, chains = int(search.num_sweeps), search.state.position[..., 0].size
    _, (_, *of_prior) = expand(host.model, search.theta, with_likelihood=False)
    state, segments = _hold(host, key, search.state, search.theta, length, -(-segments_wanted // chains))
    return state, read(search, segments, *of_prior)


def read(search: Search, segments: Segment, prior_slope: Any, prior_hessian: Any) -> Reading:
    """Of segments at the search's theta, in NumPy or in JAX."""
    xp, size, total = namespace(segments), len(search.theta), segments.collapsed.size
    information, noise = fluctuations.between_chains(segments)
    precision = fluctuations.blend(information - prior_hessian, search.last.precision, total, 8)
    root, score = covariance_root(-precision), xp.mean(segments.score(), (0, 1), dtype=float)
    gradient, by_chance = prior_slope + score, xp.trace(root.T @ noise @ root) / total
    is_close = (((root.T @ gradient) ** 2).sum() < 1 + size / 4 + 2 * by_chance) | (search.radius < PINNED)
    timings, collapsed = fluctuations.time_segments(segments, root @ root.T, information), segments.collapsed.mean()
    return Reading(search.theta, search.num_sweeps, score, gradient, precision, noise, is_close, collapsed, timings)


def is_good(reading: Reading) -> Any:
    """Whether it is a real one, with simulations that have not collapsed."""
    return reading.gradient.any() & (reading.collapsed_share <= MAX_COLLAPSED_SHARE)


def is_setback(last: Reading, new: Reading) -> Any:
    """Whether the simulations have run away from the data, as they do beyond a phase transition."""
    root = covariance_root(-last.precision)
    before, after = (namespace(root).linalg.norm(root.T @ reading.gradient) for reading in (last, new))
    return (new.collapsed_share > MAX_COLLAPSED_SHARE) | (is_good(last) & (after > 2 * before + 6 + len(root) ** 0.5))


def next_radius(search: Search, reading: Reading) -> Any:
    """Of the trust region, after a reading far from the mode. It shrinks when the last step has overshot."""
    xp, radius = namespace(reading), search.radius
    distance, onward = in_sds(newton(reading), reading), reading.gradient @ search.last_step
    factor = xp.where(onward < 0, 0.4, xp.where((distance > radius) & (onward > 0), 2, 1))
    return xp.minimum(radius, 2 * distance) * factor


def radius_after_setback(search: Search) -> Any:
    return namespace(search).maximum(in_sds(search.last_step, search.last) / 3, 2 * PINNED)


def trusted_step(search: Search) -> Any:
    """From the last good reading, as far towards its mode as the trust region allows."""
    xp, step = namespace(search), newton(search.last)
    return step * xp.minimum(1, search.radius / xp.maximum(in_sds(step, search.last), 1e-30))


def _iterate(key: Array, host: Host[GibbsModel], search: Search, number: int, is_fixed: bool) -> Search:
    size, chains, length = len(search.theta), search.state.position[..., 0].size, int(search.num_sweeps)

    def length_for(reading: Reading) -> int:
        return length if is_fixed else stepping.segment_length(host.plan, length, reading.timings)

    state, reading = _read(random.fold_in(key, 0), host, search, max(_MIN_SEGMENTS, size))
    is_timed = reading.is_close and length_for(reading) <= NEAR_ENOUGH * length
    if is_timed and not is_setback(search.last, reading):
        wanted, steady = max(_TIMING_SEGMENTS, 2 * size, _TIMING_STEPS * chains), search._replace(last=reading)
        state, reading = _read(random.fold_in(key, 1), host, steady._replace(state=state), wanted)

    if is_setback(search.last, reading):
        # Such simulations do not come back, so they start again, for a shorter step from the last good theta.
        state = _start(host, search.theta, np.zeros(chains))
        search = search._replace(state=state, num_setbacks=search.num_setbacks + 1)
        if is_good(search.last):
            if search.num_setbacks < MAX_SETBACKS:
                return _step(host, search._replace(radius=radius_after_setback(search)))
            collapsed = search.last._replace(collapsed_share=reading.collapsed_share)
            return search._replace(theta=search.last.theta, last=collapsed)
        return _step(host, search._replace(last=reading))  # with no good one yet, they still lead towards it

    wanted, radius = length_for(reading), float(search.radius)
    if not reading.is_close:  # a slow simulator may be slow only here
        is_due = number % 3 == 2 and _FAR_SHARE * length < host.plan.pilot.max_sweeps
        wanted = int(np.clip(wanted, length, 2 * length)) if is_due else length
        radius = float(next_radius(search, reading))
    is_settled = is_timed and reading.is_close and wanted <= NEAR_ENOUGH * length
    search = search._replace(state=state, num_sweeps=wanted, radius=radius, last=reading, is_settled=is_settled)
    return _step(host, search)


def newton(reading: Reading) -> Any:
    root = covariance_root(-reading.precision)
    return root @ (root.T @ reading.gradient)


def in_sds(step: Any, reading: Reading) -> Any:
    return abs(step @ reading.precision @ step) ** 0.5


def _step(host: Host[GibbsModel], search: Search) -> Search:
    """As much of the trusted step as the prior allows."""
    step = trusted_step(search)
    for shrink in 0.25 ** np.arange(8):
        theta, (value, _, _) = expand(host.model, search.last.theta, shrink * step, with_likelihood=False)
        if np.isfinite(value):
            return search._replace(theta=theta, last_step=shrink * step)
    return search._replace(theta=search.last.theta, radius=0.0)


def share_stuck(key: Array, host: Host[GibbsModel], search: Search) -> float:
    """The share of the model's starting states from which simulations do not join the others, at the mode.

    One that is still closing in, as the domains of a lattice do, is slow and not in another mode.
    """
    facts, last = host.model.describe(), search.last
    if facts.num_origins == 1 or facts.is_exact or not search.is_settled:
        return 0.0
    origins = np.arange(search.state.position[..., 0].size) % facts.num_origins
    state, gaps = _start(host, last.theta, origins), []
    for number in range(_AUDIT_STEPS):
        state, segments = _hold(host, random.fold_in(key, number), state, last.theta, int(search.num_sweeps), 1)
        gaps.append(gaps_by_origin(last, segments, origins)[0])
        if (gaps[-1] < 1).all():
            return 0.0
    return float(stay_apart(gaps))


def gaps_by_origin(reading: Reading, segments: Segment, origins: np.ndarray) -> Any:
    """(steps, origins): how far the simulations end from those of the reading, over what chance would give."""
    xp, root = namespace(segments), covariance_root(-reading.precision)
    usual = 4 + 2 * (xp.maximum(xp.trace(root.T @ reading.noise @ root), 0) * (PARTS - BURN_IN)) ** 0.5
    distances = xp.linalg.norm((segments.score(slice(-1, None)) - reading.score) @ root, axis=-1) / usual
    return xp.stack([xp.median(distances[:, origins == origin], 1) for origin in np.unique(origins)], 1)


def stay_apart(gaps: Any) -> Any:
    """The share of the origins whose gap is clear at the last step, and has hardly closed."""
    return ((gaps[-1] > 1) & (gaps[-1] > 0.8 * gaps[1])).mean()

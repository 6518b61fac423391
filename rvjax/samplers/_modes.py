"""Looks for modes that the chains have not seen, with the sampler's own compiled steps.

Chains start far apart, and at images of the known modes with parameters swapped or negated. They climb with shrinking
steps. One that a valley still parts from every known draw is a candidate.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from rvjax._core import random
from rvjax._core.gaussians import Gaussians
from rvjax._core.pytree import float_dtype
from rvjax._core.status import MIN_ROUNDING_UNITS
from rvjax.models._support import log_priors
from rvjax.samplers._narrowing import log_densities
from rvjax.samplers._proposal import Proposal
from rvjax.samplers._refitting import straggles
from rvjax.samplers._transition import initial_state
from rvjax.samplers._warm_up import Course, Host

_STREAM = 2**30 + 1  # of the run's key, so that a search that finds nothing leaves the draws as they were
_STAGES = 6  # of a climb, each with its own size of step
_FURTHEST = 5  # times a parameter's size, its sd or one
_WAYPOINTS = (0.25, 0.5, 0.75)
_VALLEY = 3.0  # in log-density, and beyond the noise of a usable estimate of it
_UNLIKELY = 20  # a fall in the log prior
_LEAST_MOVES = 0.08  # of a true mode's draws, the share that are distinct
_PROMISING = 300  # below the best log-density, from which a costly climb goes on


class Cloud(NamedTuple):
    """Draws of one mode, or of several that the chains already pass between."""

    thetas: np.ndarray  # (draws, parameters)
    free: np.ndarray
    log_density: np.ndarray | None

    def is_sound(self) -> bool:
        """Far from the data, rounding can give a density huge false peaks, on which chains stand still."""
        size, moves = self.thetas.shape[1], len(np.unique(self.thetas, axis=0))
        is_wide = (self.thetas.std(0) > MIN_ROUNDING_UNITS * np.spacing(np.abs(self.thetas).max(0))).all()
        if not is_wide or moves < _LEAST_MOVES * len(self.thetas):
            return False
        heights = self.log_density
        return heights is None or bool(0 < heights.std() < 5 + size and np.spacing(np.abs(heights).max()) < 1)

    def log_mass(self) -> float:
        """Up to a constant, if it is about normal. Without a density all count alike."""
        if self.log_density is None:
            return 0.0
        return float(self.log_density.mean() + Gaussians.of(self.thetas).log_volumes()[0])


class Search:
    """`local` is a root of the unconstrained covariance inside a mode."""

    def __init__(self, host: Host[Any], course: Course, local: np.ndarray) -> None:
        self._host = host
        self._course = course
        self._local = local
        self._key = random.fold_in(host.key, _STREAM)
        self._generator = np.random.default_rng(np.asarray(self._key))
        self._uses = 0

    def _next_key(self) -> Any:
        self._uses += 1
        return random.fold_in(self._key, self._uses)

    def candidates(self, modes: list[Cloud], known: list[Cloud]) -> np.ndarray:
        """From one set of starts, with the likeliest first. `known` also has the peaks that proved negligible."""
        plan = self._host.plan
        points, density = self._climb(self._starts(modes), self._reach(modes[0].thetas))
        best = max((cloud.log_density.max() for cloud in known if cloud.log_density is not None), default=0.0)
        for _ in range(3 if plan.is_cheap else 1):
            is_new = self._are_plausible(points, known[0]) & self.are_apart(points, known)
            if density is not None and not plan.is_cheap:
                is_new &= density > best - _PROMISING
            if not is_new.any():
                return points[:0]
            reach = 4 * np.linalg.norm(self._local, axis=1)
            points, density = self._climb(np.resize(points[is_new], points.shape), reach)
        is_new = self._are_plausible(points, known[0]) & self.are_apart(points, known)
        if density is None:
            return points[is_new]
        is_new &= ~straggles(np.append(density, best), points.shape[1])[:-1]
        return points[is_new][np.argsort(-density[is_new])]

    def _are_plausible(self, points: np.ndarray, home: Cloud) -> np.ndarray:
        """Where the prior all but rules a point out, only an exact likelihood is trusted to outweigh it."""
        if self._host.model.describe().is_tractable:
            return np.ones(len(points), bool)
        priors = np.append(self._log_priors(points), self._log_priors(home.thetas[:1]))
        return priors[:-1] > priors[-1] - _UNLIKELY - points.shape[1]

    def are_apart(self, points: np.ndarray, known: list[Cloud]) -> np.ndarray:
        """Which lie outside every cloud, with a valley on the straight way to the nearest draw of any."""
        size, nearest, least = points.shape[1], points.copy(), np.full(len(points), np.inf)
        for cloud in known:
            whitening, rows = np.linalg.inv(Gaussians.of(cloud.thetas).scales[0]).T, cloud.thetas[::4]
            ours, theirs = (points - rows[0]) @ whitening, (rows - rows[0]) @ whitening
            squares = (ours**2).sum(1)[:, None] + (theirs**2).sum(1) - 2 * ours @ theirs.T
            is_nearer = squares.min(1) < least
            nearest[is_nearer], least = rows[squares.argmin(1)][is_nearer], np.minimum(least, squares.min(1))
        is_outside = least > 9 + 2 * size
        if known[0].log_density is None or not is_outside.any():
            return is_outside
        way = np.concatenate([nearest + share * (points - nearest) for share in (0, *_WAYPOINTS, 1)])
        is_possible = np.concatenate([np.isfinite(self._log_priors(part)) for part in np.split(way, 5)])
        way = np.where(is_possible[:, None], way, nearest[0]).astype(float_dtype())
        course, host = self._course, self._host
        found = log_densities(course.transition, self._next_key(), host.model, way, host.plan.num_chains, course.tuning)
        heights = np.where(is_possible & np.isfinite(found), found, -np.inf).reshape(5, -1)
        # A way that falls and then rises again has crossed a ridge of another mode, wherever it ends.
        beyond = np.maximum.accumulate(heights[::-1])[::-1]
        return is_outside & (heights < np.minimum(beyond, heights[0]) - _VALLEY).any(0)

    def _log_priors(self, points: np.ndarray) -> np.ndarray:
        """Padded to the chains, so that one program serves."""
        rows = np.resize(points, (self._host.plan.num_chains, points.shape[1])).astype(float_dtype())
        return log_priors(self._host.model, rows)[: len(points)]

    def _reach(self, thetas: np.ndarray) -> np.ndarray:
        """The first steps, in the unconstrained space, where a step as long as the way to a bound is a long one."""
        low, high = (np.asarray(bound, float) for bound in self._host.model.box())
        anchor = self._course.proposal.anchor
        return np.minimum(_size(thetas), np.minimum(anchor - low, high - anchor)) / 2

    def _starts(self, modes: list[Cloud]) -> np.ndarray:
        generator, count = self._generator, self._host.plan.num_chains
        usual = np.array([generator.choice(modes[k].thetas) for k in generator.integers(len(modes), size=count)], float)
        size, nearest, furthest = usual.shape[1], 4 * modes[0].thetas.std(0), _FURTHEST * _size(modes[0].thetas)
        # Most are spread at about the parameters' own size, and some at every scale down to the mode's.
        closeness = generator.uniform(size=(count, 1)) ** 2
        points = usual + furthest * (nearest / furthest) ** closeness * generator.normal(size=usual.shape)
        for row in range(0, count, 2):
            points[row] = _image(generator, usual[row], row % 4 == 0 and size > 1)
        points = _folded(points, *(np.asarray(bound, float) for bound in self._host.model.box()))
        return np.where(np.isfinite(self._log_priors(points))[:, None], points, usual).astype(float_dtype())

    def _climb(self, points: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Random walks whose steps shrink from `reach` to the mode's own. It gives their ends, and the density."""
        host, course, key = self._host, self._course, self._next_key()
        size, length = points.shape[1], -(-host.plan.search_steps // _STAGES)
        own = self._local @ self._local.T
        last = np.minimum(np.sqrt(own.diagonal()) / reach, 1)

        def stage(carry: tuple[Any, np.ndarray], number: int) -> tuple[Any, np.ndarray]:
            extra = reach * last ** (number / (_STAGES - 2)) * (number < _STAGES - 1)
            scale = np.linalg.cholesky(own + np.diag(extra**2))
            proposal = Proposal.random_walk(course.proposal.anchor, scale, 2 / size**0.5)
            keys = random.split(random.fold_in(key, number), host.plan.num_groups)
            moved, records = host.advance(keys, course._replace(state=carry[0], proposal=proposal), length)
            return moved.state, records["log_density"][-1] if "log_density" in records else carry[1]

        state = initial_state(course.transition, self._next_key(), host.model, points, course.tuning.for_program())
        first = (host.plan.in_groups(state), np.full(len(points), np.nan, float_dtype()))
        state, density = host.repeat("seeking modes", stage, first, _STAGES)
        has_density = jax.eval_shape(course.transition.log_density, host.model, jax.tree.map(np.concatenate, state))
        density = np.where(np.isfinite(density), density, -np.inf)
        return np.concatenate(state.position), None if has_density is None else density


def _size(thetas: np.ndarray) -> np.ndarray:
    return np.maximum(np.maximum(np.abs(thetas.mean(0)), thetas.std(0)), 1)


def _image(generator: np.random.Generator, theta: np.ndarray, swaps: bool) -> np.ndarray:
    """With a pair of parameters swapped, and perhaps the same two places further on, or with some signs flipped."""
    size = len(theta)
    if not swaps:
        is_flipped = generator.uniform(size=size) < generator.uniform()
        is_flipped[generator.integers(size)] = True
        return np.where(is_flipped, -theta, theta)
    image, pair = theta.copy(), np.sort(generator.choice(size, 2, replace=False))
    # The parameters of two labels lie in blocks by kind, or in blocks by label.
    stride = generator.choice([1, int(generator.integers(1, size)), size])
    while pair[1] < size:
        image[pair] = image[pair[::-1]]
        pair = pair + stride + (size if generator.uniform() < 0.3 else 0)
    return image


def _folded(points: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Reflected at the bounds."""
    with np.errstate(invalid="ignore"):
        between = high - np.abs((points - low) % (2 * (high - low)) - (high - low))
        above, below = low + np.abs(points - low), high - np.abs(high - points)
    return np.select([np.isfinite(high - low), np.isfinite(low), np.isfinite(high)], [between, above, below], points)

"""Whether the data are at an extreme among the networks that the model allows.

They are if no allowed network exceeds them in some weighted sum of the statistics: the likelihood then never falls in
that direction. Changing one tie is not enough to tell, since a constraint can bar the very changes that would show it.
So a linear program proposes a direction that no known network rules out, a walk looks for a network that does, and the
two alternate. A verdict of "not extreme" rests on networks that were found. One of "extreme" rests on the walk's
failure, unless the terms are dyad-independent.
"""

import numpy as np

from rvjax._core.identifiability import find_dependent, find_unlimited, involved
from rvjax._networks.network import Network
from rvjax._networks.terms import design
from rvjax._networks.terms.specification import BARRIER, Specification
from rvjax._networks.terms.statistics import Reach, with_first_decays

_TOLERANCE = 1e-6  # of a gain, where directions and statistics have a scale of 1
_MAX_ROUNDS = 200
# A walk has so many steps for each dyad, but within a limit on steps times dyads that keeps it to about a second.
_STEPS_PER_DYAD = 12
_MAX_WORK = 40_000
_MIN_STEPS = 48
_TEMPERATURES = (0.01, 0.3, 1.0)  # as shares of a typical move's gain; a walk goes through them in turn
_STEPS_AT_ONE_TEMPERATURE = 16


def find_extremes(
    model: Specification, network: Network, dyads: np.ndarray, changes: np.ndarray, counted: tuple[np.ndarray, ...]
) -> np.ndarray:
    """Marks the estimated statistics in which the data set no limit on one side.

    `changes` has a row for each of `dyads`. `counted` is its distinct rows, and the ties and gaps that may change.
    """
    if not model.has_fixed_ties:  # changes of one tie are allowed, and usually settle it
        rows, ties, gaps = counted
        columns = rows[:, : len(model.estimated)] * (ties + gaps > 0)[:, None]
        is_unlimited = find_unlimited(columns, ties, gaps) | find_dependent(columns)
        is_likelihood = all(statistic.reach == Reach.NOTHING for statistic in model.estimated + model.fixed)
        if is_likelihood or not is_unlimited.any():
            return is_unlimited
    return _Search(model, network, dyads, changes).run()


def _open_direction(known: np.ndarray, generator: np.random.Generator) -> np.ndarray | None:
    """One in which no row of `known` gains, and as many as possible lose; or None if there is none."""
    from scipy import linalg, optimize, sparse

    count, width = known.shape
    direction = np.zeros(width)
    if count:
        solution = optimize.linprog(
            np.r_[np.zeros(width), -np.ones(count)],
            sparse.hstack([sparse.csr_array(known), sparse.identity(count)]),
            np.zeros(count),
            bounds=[(None, None)] * width + [(0, 1)] * count,
        )
        if solution.success and solution.fun < -0.5:
            direction = solution.x[:width] / np.abs(solution.x[:width]).max()
    level = linalg.null_space(known, rcond=1e-9) if count else np.eye(width)
    direction = direction + level @ generator.normal(size=level.shape[1])
    return direction / np.abs(direction).max() if direction.any() else None


class _Search:
    """A network is known here by its statistics less the data's, in units of a typical change."""

    def __init__(self, model: Specification, network: Network, dyads: np.ndarray, changes: np.ndarray) -> None:
        self.model = model
        self.network = network
        self.dyads = dyads
        self.statistics = with_first_decays(model.estimated + model.fixed)
        self.width = len(model.estimated)
        self.generator = np.random.default_rng(0)
        self.is_tied = network.adjacency[tuple(dyads)]
        scales = np.linalg.norm(changes[:, : self.width], axis=0) / np.sqrt(len(changes))
        self.scales = np.where(scales > 0, scales, 1)
        self.first_moves, is_allowed = self._moves(changes, self.is_tied)
        self.is_neighbour = is_allowed & (not model.has_fixed_ties)

    def run(self) -> np.ndarray:
        known = np.zeros((0, self.width))
        for _ in range(_MAX_ROUNDS):
            if (direction := _open_direction(known, self.generator)) is None:
                break
            beyond = self._furthest(self.first_moves, self.is_neighbour, direction)
            if not len(beyond) and not self._is_maximum(direction):
                beyond = self._walk(direction)
            if not len(beyond):
                return involved(direction)
            known = np.concatenate([known, beyond])
        return np.zeros(self.width, bool)

    def _moves(self, changes: np.ndarray, is_tied: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What toggling each dyad adds, and whether the bounds on the degrees allow it."""
        signs = np.where(is_tied, -1, 1)
        is_allowed = (signs * changes[:, -1] <= 0) | (BARRIER not in self.model.offsets)
        return changes[:, : self.width] * (signs[:, None] / self.scales), is_allowed

    def _furthest(self, networks: np.ndarray, is_allowed: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """A few of those that exceed the data, scaled to a length of 1."""
        gains = np.where(is_allowed, networks @ direction, 0)
        exceeding = np.flatnonzero(gains > _TOLERANCE)
        few = self.generator.choice(exceeding, min(len(exceeding), 4 * self.width), replace=False)
        chosen = networks[np.append(few, gains.argmax()) if len(few) else few]
        chosen = np.where(np.abs(chosen) > 1e-9, chosen, 0)  # rounding, from adding up changes
        return np.unique(chosen / np.linalg.norm(chosen, axis=1, keepdims=True), axis=0)

    def _is_maximum(self, direction: np.ndarray) -> bool:
        """Whether the data are known to be, even among the networks that break the constraints."""
        parts = zip(self.statistics, np.abs(direction) > _TOLERANCE, strict=False)
        is_independent = all(statistic.reach == Reach.NOTHING for statistic, is_used in parts if is_used)
        return is_independent and bool((self.first_moves @ direction <= _TOLERANCE).all())

    def _candidates(self, direction: np.ndarray) -> np.ndarray:
        """The dyads that a walk may toggle. In a large network, the most promising ties and gaps and a random few."""
        if len(self.is_tied) <= design.CHUNK:
            return np.arange(len(self.is_tied))
        gains = self.first_moves @ direction
        chosen = []
        for side in map(np.flatnonzero, (self.is_tied, ~self.is_tied)):
            if count := min(len(side), design.CHUNK // 4):
                chosen.append(side[np.argpartition(-gains[side], count - 1)[:count]])
                chosen.append(self.generator.choice(side, count, replace=False))
        return np.unique(np.concatenate(chosen))

    def _walk(self, direction: np.ndarray) -> np.ndarray:
        """Networks that exceed the data, if a walk that favours the direction comes next to any.

        It keeps within the bounds on degrees. With the number of ties fixed, it drops one and adds one in turn.
        """
        ties = self.network.adjacency.copy()
        directed = self.network.directed
        dyads = self.dyads[:, self._candidates(direction)]
        position = np.zeros(self.width)
        last = -1
        count = len(self.is_tied)
        for step in range(max(_MIN_STEPS, min(_STEPS_PER_DYAD * count, _MAX_WORK // count))):
            is_tied = ties[tuple(dyads)]
            moves, is_allowed = self._moves(design.changes(self.statistics, ties, directed, dyads), is_tied)
            is_dropping = self.model.has_fixed_ties and step % 2 == 0
            if self.model.has_fixed_ties:
                is_allowed &= is_tied == is_dropping
            is_allowed &= np.isfinite(moves).all(1)
            if not is_dropping and len(beyond := self._furthest(position + moves, is_allowed, direction)):
                return beyond
            if not is_allowed.any():
                break
            gains = moves @ direction
            temperature = _TEMPERATURES[step // _STEPS_AT_ONE_TEMPERATURE % len(_TEMPERATURES)]
            spread = np.abs(gains[is_allowed]).mean() + _TOLERANCE
            noise = self.generator.gumbel(size=len(gains))
            scores = np.where(is_allowed, gains / (temperature * spread) + noise, -np.inf)
            if last >= 0 and is_allowed.sum() > 1:
                scores[last] = -np.inf  # or it would step straight back to a local maximum
            last = int(scores.argmax())
            tail, head = dyads[:, last]
            ties[tail, head] = not is_tied[last]
            if not directed:
                ties[head, tail] = not is_tied[last]
            position = position + moves[last]
        return np.zeros((0, self.width))

"""The log-likelihood at a few points, as integrals of its slope from a point where it is known.

Each node of the quadrature has a block of replicas that run on from round to round. Nodes get sweeps in proportion to
their noise, and are doubled while two rules disagree by more than that noise.
"""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from rvjax._core import allowances, random
from rvjax._core.devices import each_on_cores
from rvjax._core.pytree import Array
from rvjax._inference.monitor import Buffers, Monitor
from rvjax._inference.walking import Walk, block_width, signed_sources
from rvjax.models._gibbs import GibbsModel

_FIRST_INTERVALS, _MOST_INTERVALS = 16, 128
_SEGMENTS, _FIRST_LENGTH = 8, 4  # in a round; the sweeps of a node's first segments
_BURN_IN, _LEAST_BURN_IN, _BURN_IN_SHARE = 6, 12, 0.1  # autocorrelation times; sweeps; of a node's whole run
_MAX_GROWTH, _OVERSHOOT = 4, 1.1


@functools.cache
def clenshaw_curtis(intervals: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes on [0, 1], and weights (2, nodes): the full rule, and the one on every other node."""
    nodes = np.cos(np.linspace(np.pi, 0, intervals + 1))
    weights = np.zeros((2, intervals + 1))
    for row, stride in enumerate((1, 2)):
        used = nodes[::stride]
        weights[row, ::stride] = np.linalg.solve(
            np.polynomial.legendre.legvander(used, len(used) - 1).T, np.eye(len(used))[0]
        )
    return (nodes + 1) / 2, weights


@dataclasses.dataclass
class _Node:
    path: int
    place: int  # among the finest rule's nodes
    sign: int
    walk: Walk
    state: Any
    lengths: list[int] = dataclasses.field(default_factory=list)  # of its segments, in sweeps
    moments: list[np.ndarray] = dataclasses.field(default_factory=list)  # each one's (2, replicas)

    def _after(self, sweeps: float) -> tuple[np.ndarray, np.ndarray]:
        """The lengths and moments of the segments that begin no sooner, or of the last."""
        first = min(int(np.searchsorted(np.cumsum([0, *self.lengths]), sweeps)), len(self.lengths) - 1)
        return np.array(self.lengths[first:]), np.array(self.moments[first:])

    def time(self) -> float:
        """The integrated autocorrelation time. Replicas that have not mixed give about the length measured."""
        lengths, moments = self._after(sum(self.lengths) / 3)
        means = np.average(moments[:, 0], 0, lengths)
        spread = np.average(moments[:, 1] + (moments[:, 0] - means.mean()) ** 2, 0, lengths).mean()
        return float(lengths.sum() * means.var(ddof=1) / spread) if spread > 0 else 0.0

    def burn_in(self) -> float:
        return max(_LEAST_BURN_IN, _BURN_IN * self.time(), _BURN_IN_SHARE * sum(self.lengths))

    def measure(self) -> tuple[float, float, float, float, float]:
        """The slope, its variance, the sweeps behind it, and how far it drifts with the variance of that."""
        lengths, moments = self._after(min(self.burn_in(), sum(self.lengths) / 2))
        means = self.sign * np.average(moments[:, 0], 0, lengths)
        early = len(lengths) // 2 + 1
        drifts = self.sign * np.average(moments[:early, 0], 0, lengths[:early]) - means
        return means.mean(), means.var(ddof=1) / len(means), lengths.sum(), drifts.mean(), drifts.var() / len(means)


class Paths:
    """From `origin` to each row of `ends`. `shares` say how much each end counts in what is wanted."""

    def __init__(
        self, key: Array, model: GibbsModel, origin: np.ndarray, ends: np.ndarray, max_sweeps: int, monitor: Monitor
    ) -> None:
        self._key = key
        self._sources = signed_sources(model)
        self._width = block_width(model.describe())
        self._origin = origin
        self._ends = ends
        self._max_sweeps = max_sweeps  # of burn-in
        self._monitor = monitor
        self._intervals = _FIRST_INTERVALS
        self._nodes: list[_Node] = []
        self.shares = np.full(len(ends), 1 / len(ends))
        self._add_nodes()

    def _add_nodes(self) -> None:
        have, steps = {node.place for node in self._nodes}, clenshaw_curtis(_MOST_INTERVALS)[0]
        fresh: list[_Node] = []
        for place in sorted(set(range(0, _MOST_INTERVALS + 1, _MOST_INTERVALS // self._intervals)) - have):
            for path, direction in enumerate(self._ends - self._origin):
                thetas, directions = np.tile([[self._origin + steps[place] * direction], [direction]], (self._width, 1))
                for sign, source in self._sources:
                    key = random.fold_in(self._key, len(self._nodes) + len(fresh))
                    walk = Walk(key, source, thetas, directions)
                    fresh.append(_Node(path, place, sign, walk, walk.start()))
        self._nodes += fresh
        self._run([_FIRST_LENGTH * _SEGMENTS * (not node.lengths) for node in self._nodes])

    def _run(self, sweeps: Any) -> None:
        """About so many more for each node, in passes over them all, so that an interrupt leaves them in proportion."""
        tasks = []
        for node, more in zip(self._nodes, sweeps, strict=True):
            if more > 0:
                length = math.ceil(more / _SEGMENTS)
                stride = int(np.clip(node.time() / 3, 1, max(length // 4, 1))) if node.lengths else 1
                tasks.append((node, -(-length // stride), stride))
        tasks.sort(key=lambda task: -task[1] * task[2])

        def body(states: list[Any], buffers: Buffers, number: int, _: int) -> list[Any]:
            def advance(k: int) -> tuple[Any, np.ndarray]:
                node, count, stride = tasks[k]
                return node.walk.advance(states[k], sum(node.lengths) + number * count * stride, count, stride)

            found = each_on_cores(advance, range(len(tasks)))
            buffers[str(number)] = np.array([moments for _, moments in found])
            return [state for state, _ in found]

        first = [task[0].state for task in tasks]
        states, buffers, done = self._monitor.loop("integrating", body, first, _SEGMENTS, 1, useful=2)
        for k, (node, count, stride) in enumerate(tasks):
            node.state = states[k]
            node.lengths += [count * stride] * done
            node.moments += [buffers[str(number)][k] for number in range(done)]

    def _weights(self) -> np.ndarray:
        """(2, nodes), for the two rules."""
        places = [node.place * self._intervals // _MOST_INTERVALS for node in self._nodes]
        return clenshaw_curtis(self._intervals)[1][:, places]

    def values(self) -> np.ndarray:
        """The rise of the log-likelihood to each end."""
        slopes = np.array([node.measure()[0] for node in self._nodes])
        return np.bincount([node.path for node in self._nodes], self._weights()[0] * slopes)

    def _errors(self) -> tuple[float, float, float]:
        """From noise, from the quadrature, and from drift. The last two count only where noise cannot explain them."""
        slopes, variances, _, drifts, drift_variances = np.transpose([node.measure() for node in self._nodes])
        fine, coarse = self._weights() * self.shares[[node.path for node in self._nodes]]
        gap = max(((fine - coarse) @ slopes) ** 2 - 4 * (fine - coarse) ** 2 @ variances, 0) ** 0.5
        drift = max((fine @ drifts) ** 2 - 4 * fine**2 @ drift_variances, 0) ** 0.5
        return (fine**2 @ variances) ** 0.5, allowances.QUADRATURE_GAP * gap, drift

    def error(self) -> float:
        return math.hypot(*self._errors())

    def count_sweeps(self) -> int:
        return self._width * sum(sum(node.lengths) for node in self._nodes)

    def _shortfalls(self) -> np.ndarray:
        """The sweeps that each node still needs, for half of its run to follow its burn-in."""
        wanted = [2 * min(node.burn_in(), self._max_sweeps) - sum(node.lengths) for node in self._nodes]
        return np.maximum(wanted, 0)

    def is_burnt_in(self) -> bool:
        return not self._shortfalls().any()

    def is_slow(self) -> bool:
        """Whether some node has not mixed, however far it has run."""
        return any(node.burn_in() > 0.75 * sum(node.lengths) for node in self._nodes)

    def improve(self, aim: float) -> None:
        """One round towards that error."""
        noise, gap, drift = self._errors()
        if gap > max(aim, noise) / 3 and self._intervals < _MOST_INTERVALS and self.is_burnt_in():
            self._intervals *= 2
            return self._add_nodes()
        _, variances, kept, *_ = np.transpose([node.measure() for node in self._nodes])
        totals = np.array([sum(node.lengths) for node in self._nodes])
        sds = self._weights()[0] * self.shares[[node.path for node in self._nodes]] * np.sqrt(variances * kept)
        room = max(aim**2 - gap**2 - drift**2, aim**2 / 4)
        # Neyman's allocation, for the sweeps that count.
        more = _OVERSHOOT * sds * sds.sum() / room / (1 - _BURN_IN_SHARE) - kept
        more = np.maximum(more, 0) * (self.error() > aim)
        if more.sum() > (_MAX_GROWTH - 1) * totals.sum():
            more *= (_MAX_GROWTH - 1) * totals.sum() / more.sum()
        shortfalls = self._shortfalls()
        more = np.maximum(more, np.where(shortfalls > 0, np.maximum(shortfalls, totals / 2), 0))
        return self._run(more if more.any() else totals / 2)

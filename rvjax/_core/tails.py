"""How heavy a sample's tails are. These run in NumPy or in JAX, whichever the sample is in."""

import math
from typing import NamedTuple

from rvjax._core.pytree import Array, namespace

_MAX_ROWS = 2**15  # more would hardly change the estimates, and sorting them is slow
_SAFE_SHAPE, _CLEAR_SHAPE = 0.42, 0.8  # intervals cover up to the first; chance alone seldom gives the second


class Tails(NamedTuple):
    """For each column of a sample."""

    median: Array
    spread: Array  # the median distance from the median, scaled to be a normal's sd
    shape: Array  # Hill's estimate of the Pareto shape k: moments of order 1 / k and above are infinite
    threshold: Array  # the distance from the median beyond which it is measured
    num_rows: int
    num_extremes: int  # the rows behind `shape`

    @classmethod
    def of(cls, rows: Array) -> "Tails":
        rows = rows[:: -(-len(rows) // _MAX_ROWS)].T
        xp = namespace(rows)
        count = rows.shape[1]
        median = xp.sort(rows, axis=1)[:, count // 2]
        distances = xp.sort(xp.abs(rows - median[:, None]), axis=1)
        extremes = math.isqrt(count)
        threshold = distances[:, -extremes - 1 : -extremes]
        # Where nearly all values are the same there is no tail to measure.
        ratios = xp.where(threshold > 0, distances[:, -extremes:] / xp.where(threshold > 0, threshold, 1), 1)
        return cls(median, distances[:, count // 2] / 0.6745, xp.log(ratios).mean(1), threshold[:, 0], count, extremes)

    def are_polynomial(self) -> Array:
        """Whether they look heavier than exponential tails, for which Hill's estimate is about this limit."""
        return (self.shape > 1.9 / math.log(self.num_rows)) & (self.spread > 0)

    def unseen_mean(self, num_draws: int) -> Array:
        """What a Pareto tail adds to the mean by going on past the largest of so many draws."""
        shape = namespace(self.shape).minimum(self.shape, 0.7)  # beyond that the mean itself is in doubt
        largest = self.threshold * (self.num_extremes * num_draws / self.num_rows) ** shape
        return largest * shape / (1 - shape) / num_draws

    def lack_variance(self, autocorrelation_time: Array) -> Array:
        """Whether the shape is above 0.5, and clearly above that of a tail which is still safe."""
        xp = namespace(self.shape, autocorrelation_time)
        errors = math.sqrt(4 + math.log(len(self.shape)))  # two, and more where many columns could pass by chance
        # One excursion of a chain gives many extremes, which then count as few.
        lowest = self.shape * (1 - errors * xp.sqrt(1.0 / self.num_extremes))
        of_chain = self.shape * (1 - errors * xp.sqrt(autocorrelation_time / self.num_extremes))
        return (self.shape > 0.5) & (lowest > _SAFE_SHAPE) & ((of_chain > _SAFE_SHAPE) | (self.shape > _CLEAR_SHAPE))

    def shape_by_scores(self, rows: Array, scores: Array) -> Array:
        """The shape again, from the slope of the log-density at the extremes. It needs no draws far out in the tail."""
        xp = namespace(rows)
        offsets = rows - self.median[None]
        extreme = (xp.abs(offsets) > self.threshold[None]).astype(rows.dtype)
        steepness = -(extreme * offsets * scores).sum(0) / xp.maximum(extreme.sum(0), 1)
        return 1 / xp.maximum(steepness - 1, 1e-3)

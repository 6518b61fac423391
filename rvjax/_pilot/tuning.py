"""What the planner asks of a stage's pilot run, and what that run finds."""

from typing import Generic, NamedTuple

import numpy as np

from rvjax._core.pytree import Number, namespace
from rvjax._core.reports import Report


class Mixing(NamedTuple):
    """How a simulator mixes at likely parameters."""

    memory: Number  # the sweeps in which a start's influence falls tenfold
    collapsed_share: Number  # of replicas, in an extreme state
    split_share: Number  # of thetas, at which replicas stay in the mode that they start in


class Pilot(NamedTuple):
    num_simulations: int  # for each draw; a sampler's particles start from it
    decades: float  # how many times the influence of a simulation's start must fall tenfold
    max_sweeps: int  # the longest simulation to choose
    max_bias: float  # what may remain of that influence, in sds, at a length that the user gave
    num_thetas: int
    num_replicas: int  # at each theta
    num_repeats: int  # of the whole pilot; the slowest counts
    level: float  # the smallest autocorrelation that so many replicas measure well
    known: Mixing | None = None  # an earlier stage's measurement, which then serves this one too


class Tuning(NamedTuple, Generic[Report]):
    length: Number = 0  # of each simulation, in the stage's own steps
    smooth: Number = False  # whether latent proposals stay inside the state space
    status: Number = 0
    remaining_bias: Number = 0.0  # in sds of one simulation; 0 unless the user gave the length
    report: Report | None = None
    mixing: Mixing | None = None

    def for_program(self) -> "Tuning":
        """The part that compiled code reads, in fixed types, so that new findings compile nothing."""
        xp = namespace(self.length, self.smooth)
        return Tuning(xp.asarray(self.length, np.int32), xp.asarray(self.smooth, bool))

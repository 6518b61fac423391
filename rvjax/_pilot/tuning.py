"""What the planner asks of a stage's pilot run, and what that run finds."""

from typing import NamedTuple

import numpy as np

from rvjax._core.pytree import Array, namespace


class Pilot(NamedTuple):
    num_simulations: int  # for each draw; a sampler's particles start from it
    decades: float  # how many times the influence of a simulation's start must fall tenfold
    max_sweeps: int  # the longest simulation to choose
    max_bias: float  # what may remain of that influence, in sds, at a length that the user gave
    num_thetas: int
    num_replicas: int  # at each theta
    num_repeats: int  # of the whole pilot; the slowest counts
    level: float  # the smallest autocorrelation that so many replicas measure well


class Tuning(NamedTuple):
    length: Array = 0  # of each simulation, in the stage's own steps
    smooth: Array = False  # whether latent proposals stay inside the state space
    status: Array = 0
    remaining_bias: Array = 0.0  # in sds of one simulation; 0 unless the user gave the length
    figures: Array = None  # a dict, for the warnings

    def for_program(self) -> "Tuning":
        """The part that compiled code reads, in fixed types, so that new findings compile nothing."""
        xp = namespace(self.length, self.smooth)
        return Tuning(xp.asarray(self.length, np.int32), xp.asarray(self.smooth, bool), None, None)

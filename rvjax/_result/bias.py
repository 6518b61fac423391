"""Judges whether the simulations were long enough for the error bar that a result reports."""

import numpy as np

from rvjax._result import diagnostics
from rvjax._result.estimate import Estimate


def halving_matters(full: Estimate, halved: Estimate) -> bool:
    """Whether the estimate moves, beyond noise, when the same simulations are cut to half their length.

    Bias decays at least geometrically in a simulator that mixes, so what is left at full length is
    taken to be at most a quarter of that move.
    """
    difference = halved._grid(halved.controlled) - full._grid(full.controlled)
    move = difference.mean((0, 1), dtype=float)
    noise = np.sqrt(diagnostics.variance_of_mean(difference - move))
    return bool(((np.abs(move) > 4 * noise) & (np.abs(move) / 4 > full._columns()["mcse"])).any())


def exceeds_mcse(result: Estimate, bias_in_sd: float) -> bool:
    """A score bias of b standard deviations moves a posterior mean by about b posterior sd."""
    table = result._columns()
    return bool((bias_in_sd * table["sd"] > table["mcse"]).any())

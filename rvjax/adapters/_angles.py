"""Parameters that are angles. Their density has no edge, but their value jumps from pi to -pi."""

import dataclasses
from collections.abc import Collection

import jax
import numpy as np

from rvjax._core.reports import CheckReport, read
from rvjax._result import views
from rvjax._result.estimate import Estimate
from rvjax._result.inputs import Structure
from rvjax.adapters._edges import LogDensities

_ENOUGH_CROSSINGS = 30  # effective draws beyond the jump, for their own variance to show its share of the error
_NUM_PROBES = 16
_UNSEEN = 2  # effective draws: the error in the mass beyond the jump, when the draws reach it but none crosses
_DENSITY_MARGIN = 10  # since a probe moves the angle alone, and not what is correlated with it


def unwrap(angles: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """Draws (chains, draws, ...) in the turn that is centred on their mean direction, and that turn's ends."""
    centre = np.angle(np.exp(1j * angles).mean((0, 1)))
    turns = np.round((angles - centre) / (2 * np.pi))
    return angles - 2 * np.pi * turns, (centre - np.pi, centre + np.pi)


def with_jump_allowance(result: Estimate, names: Collection[str], log_densities: LogDensities) -> Estimate:
    """Widens the error bars by the mass beyond each jump, if too few draws crossed it to measure that.

    `names` are the entries of `result.draws` that `unwrap` gave.
    """
    structure = Structure.of(result.draws, 2)
    rows, values = (np.concatenate(views.per_draw(result, x)).astype(float) for x in (result.draws, result.values))
    columns = structure.unflatten(np.arange(rows.shape[1]))
    variance = np.zeros(values.shape[1])
    counts = read(CheckReport, result.details).effective_draws
    for column in (column for name in names for column in np.ravel(columns[name])):
        angle = rows[:, column]
        effective = len(rows) if counts is None else min(len(rows), float(counts[column]))
        is_across = np.abs(angle) > np.pi
        crossings = effective * is_across.mean()
        if crossings >= _ENOUGH_CROSSINGS or not np.ptp(angle[~is_across]):
            continue
        closest = rows[np.argsort(np.abs(angle))[-_NUM_PROBES:]]
        at_jump = closest.copy()
        at_jump[:, column] = np.pi
        there, here = (np.asarray(log_densities(structure.unflatten(x))) for x in (at_jump, closest))
        reach = 1 if crossings else np.exp(min(0, np.max(there - here) + np.log(_DENSITY_MARGIN)))
        # An output is taken to jump as far as its trend over one turn.
        centred = angle[~is_across] - angle[~is_across].mean()
        jumps = 2 * np.pi * (centred @ values[~is_across]) / (centred @ centred)
        variance += (jumps * reach * _UNSEEN / effective) ** 2 * (1 + crossings)
    allowance = Structure.of(result.mcse, 0).unflatten(np.sqrt(variance))

    def widen(errors: object) -> object:
        return jax.tree.map(lambda error, more: np.hypot(error, more).astype(error.dtype), errors, allowance)

    return dataclasses.replace(result, mcse=widen(result.mcse), plain_mcse=widen(result.plain_mcse))

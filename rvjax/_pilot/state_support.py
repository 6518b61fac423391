"""Reads, from sample draws, where a sampler of states puts its mass.

Arrays are shaped (probes, keys, entries). A probe is one theta and one previous state.
"""

from typing import Any, NamedTuple

import numpy as np

_TIES = 3  # equal draws that show an atom; two are often equal by rounding alone
_RANK_CUT = 1e-3  # the smallest standardised singular value that counts as a direction
_ROUNDING = 10  # units in the last place that a short computation may be off by
_OFF_SPAN = 0.01  # the share of the draws' motion that may leave their span, as error in that span
_DISCRETE_SHARE = 0.5  # of an entry's draws that must be atoms for its log-density to be tried as a pmf
_MASS_SLACK = 1e-3  # rounding in a sum of probabilities
_LEAST_MASS = 0.5  # a pmf whose own draws hold less cannot be told from one that is not normalised


class Sample(NamedTuple):
    draws: Any
    tangents: Any  # their derivatives along one direction of theta, the keys held fixed
    gradients: Any  # of the user's log-density with respect to the draws
    elsewhere: Any  # (probes, entries): the first key's draw at a nearby theta
    log_densities: Any  # (probes, 2 * keys): of the probe's own draws, then of the next probe's


class Support(NamedTuple):
    deterministic: np.ndarray  # for each entry, whether it never varies with the key
    shifts: np.ndarray  # for each entry, whether it is deterministic and depends on theta
    is_fixed: bool  # whether the other entries lie in a set that does not move with theta
    is_full: bool  # whether the user's log-density is that of the whole state


def read_support(sample: Sample) -> Support:
    """Where the evidence is unclear, `is_fixed` and `is_full` are False."""
    rounding = _ROUNDING * np.finfo(sample.draws.dtype).eps
    usable = np.isfinite(sample.draws).all((1, 2))
    if not usable.any():
        nothing = np.zeros(sample.draws.shape[-1], bool)
        return Support(nothing, nothing, False, False)
    draws, tangents, gradients, elsewhere = (np.asarray(part, float)[usable] for part in sample[:4])
    tangents, gradients = (np.where(np.isfinite(part), part, 0) for part in (tangents, gradients))

    deterministic = (draws == draws[:, :1]).all((0, 1))
    differs = np.abs(elsewhere - draws[:, 0]) > rounding * np.abs(elsewhere)
    shifts = deterministic & (differs.any(0) | tangents.any((0, 1)))
    draws, tangents, gradients = (part[..., ~deterministic] for part in (draws, tangents, gradients))
    atoms = _find_atoms(draws)

    if draws.shape[-1] == 1 and not atoms.any():
        spans = _lines(draws[..., 0], tangents[..., 0], gradients[..., 0], rounding)
    else:
        spans = [_span(*probe, rounding) for probe in zip(draws, tangents, gradients, atoms, strict=True)]
    # Draws on a curve can span a plane. Integration by parts counts the dimensions that the density has.
    is_flat = np.median([span.missing for span in spans]) < 0.5
    is_read = is_flat and all(span.is_read for span in spans)
    atoms_move = ((atoms & (tangents != 0)).sum(1) >= _TIES).any()
    is_fixed = not tangents.any() or (is_read and not atoms_move and all(span.stays for span in spans))
    if atoms.any():
        is_full = atoms.mean((0, 1)).min() > _DISCRETE_SHARE and _is_whole_pmf(sample, usable)
    else:
        is_full = is_read and all(span.rank == len(deterministic) for span in spans)
    return Support(deterministic, shifts, bool(is_fixed), bool(is_full and not deterministic.any()))


def _find_atoms(draws: np.ndarray) -> np.ndarray:
    """Whether each value is one that its probe draws again and again."""
    order = draws.argsort(1)
    ranked = np.take_along_axis(draws, order, 1)
    reach = _TIES - 1
    starts = ranked[:, reach:] == ranked[:, :-reach]
    tied = np.any([np.pad(starts, ((0, 0), (lag, reach - lag), (0, 0))) for lag in range(_TIES)], 0)
    return np.take_along_axis(tied, order.argsort(1), 1)


class _Span(NamedTuple):
    """Of one probe's continuous draws."""

    rank: int = 0
    is_read: bool = True  # whether the log-density depends on as many directions
    stays: bool = True  # whether theta moves the draws only within it
    missing: float = 0.0  # its rank, less a noisy count of the density's dimensions


def _span(draws: np.ndarray, tangents: np.ndarray, gradients: np.ndarray, atoms: np.ndarray, rounding: float) -> _Span:
    columns = ~atoms.any(0) | tangents.any(0)
    rows = ~atoms[:, columns].any(1)
    if not columns.any() or rows.sum() <= _TIES * columns.sum():
        return _Span()
    draws, tangents, gradients = (part[np.ix_(rows, columns)] for part in (draws, tangents, gradients))
    scale = draws.std(0)
    centred, tangents, gradients = (draws - draws.mean(0)) / scale, tangents / scale, gradients * scale

    _, values, directions = np.linalg.svd(centred / len(draws) ** 0.5, full_matrices=False)
    basis = directions[values > max(_RANK_CUT, rounding * (np.abs(draws) / scale).max())]
    read = np.linalg.matrix_rank(gradients - gradients[0], rtol=_RANK_CUT)
    stays = np.linalg.norm(tangents - tangents @ basis.T @ basis) <= _OFF_SPAN * np.linalg.norm(tangents)
    missing = len(basis) + (centred * gradients).sum(1).mean() if len(basis) > 1 else 0.0
    return _Span(len(basis), bool(read >= len(basis)), bool(stays), missing)


def _lines(draws: np.ndarray, tangents: np.ndarray, gradients: np.ndarray, rounding: float) -> list[_Span]:
    """`_span` of every probe at once, for one continuous entry, whose standardised singular value is 1."""
    has_rank = rounding * np.abs(draws).max(1) / draws.std(1) < 1
    is_read = ~has_rank | (gradients != gradients[:, :1]).any(1)
    stays = has_rank | ~tangents.any(1)
    return list(map(_Span, has_rank.astype(int).tolist(), is_read.tolist(), stays.tolist()))


def _is_whole_pmf(sample: Sample, usable: np.ndarray) -> bool:
    """A pmf that ignores part of the state also gives mass to other probes' draws, and so sums to over one."""
    own_masses = []
    for probe in np.flatnonzero(usable):
        own, others = sample.draws[probe], sample.draws[(probe + 1) % len(usable)]
        distinct = np.unique(np.concatenate([own, others]), axis=0, return_index=True)[1]
        mass = np.exp(np.nan_to_num(sample.log_densities[probe, distinct], nan=-np.inf))
        own_masses.append(mass[distinct < len(own)].sum())
        if mass.sum() > 1 + _MASS_SLACK:
            return False
    return bool(np.median(own_masses) >= _LEAST_MASS)

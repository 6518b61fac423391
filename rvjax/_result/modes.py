"""The separate modes of a result's draws, and whether they look like relabellings of one another."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rvjax._core.gaussians import Gaussians
from rvjax._core.messages import printable
from rvjax._core.reports import ModeReport, read
from rvjax._result import series, views

_MOST_SHOWN = 6  # modes, and parameters of each


class Mode(NamedTuple):
    """One of a posterior's separate modes.

    Attributes:
        weight: Its posterior probability.
        mcse: The standard error of that.
        mean: The parameters' plain means inside it.
        sd: Their standard deviations inside it.
    """

    weight: float
    mcse: float
    mean: np.ndarray
    sd: np.ndarray


def shapes_of(details: Any) -> Gaussians | None:
    """Those that warm-up found, if it found several."""
    found = read(ModeReport, details)
    if found.mode_centres is None or len(found.mode_centres) < 2:
        return None
    means, scales = np.asarray(found.mode_centres, float), np.asarray(found.mode_scales, float)
    return Gaussians(np.ones(len(means)), means, scales)


def modes_of(result: Any) -> tuple[Mode, ...]:
    """With the heaviest first."""
    if np.ndim(result.status):
        raise ValueError("This holds a batch of results. Take one, with jax.tree.map(lambda x: x[0], result).")
    if (shapes := shapes_of(result.details)) is None or shapes.means.shape[1] != len(result.parameter_names):
        return ()
    draws = np.asarray(views.per_draw(result, result.draws), float)
    rows = np.concatenate(draws)
    members = shapes.nearest(rows)[:, None] == np.arange(len(shapes.weights))
    shares = series.summarise(members.reshape(*draws.shape[:2], -1).astype(float), None)
    found = []
    for k, own in enumerate(members.T):
        is_seen = own.sum() >= 30
        mean = rows[own].mean(0) if is_seen else shapes.means[k]
        sd = rows[own].std(0) if is_seen else np.linalg.norm(shapes.scales[k], axis=1)
        found.append(Mode(float(shares.mean[k]), max(float(shares.error[k]) ** 0.5, 1 / len(rows)), mean, sd))
    return tuple(sorted(found, key=lambda mode: -mode.weight))


def in_words(modes: Sequence[Mode], names: Sequence[str]) -> list[str]:
    """Lines that go under the table."""
    if not modes:
        return []
    gaps = np.ptp([mode.mean for mode in modes], axis=0) / np.maximum(modes[0].sd, 1e-30)
    shown = np.sort(np.argsort(-gaps)[:_MOST_SHOWN])
    lines = [f"The posterior has {len(modes)} separate modes, and the table is of them all together:"]
    for mode in modes[:_MOST_SHOWN]:
        place = ", ".join(f"{printable(names[k])} = {mode.mean[k]:.3g}" for k in shown)
        lines.append(f"weight {mode.weight:.3f} +/- {mode.mcse:.3f} at {place}")
    lines += [f"and {len(modes) - _MOST_SHOWN} more in result.modes"] * (len(modes) > _MOST_SHOWN)
    advice = (_how_to_identify(modes[0], other, [printable(name) for name in names]) for other in modes[1:])
    return lines + list(itertools.islice(filter(None, advice), 1))


def _how_to_identify(first: Mode, second: Mode, names: list[str]) -> str:
    """Nothing, unless parameters swap or change sign between the two."""
    moves = np.abs(first.mean - second.mean)
    moved = np.flatnonzero(moves > 2 * (first.sd + second.sd)).tolist()

    def are_alike(ours: int, theirs: int, sign: int = 1) -> bool:
        gap = abs(first.mean[ours] - sign * second.mean[theirs])
        return bool(gap < min(first.sd[ours] + second.sd[theirs] + 0.1 * moves[ours], moves[ours] / 3))

    otherwise = "Or pass a g that is the same in every mode."
    for one, other in itertools.combinations(moved, 2):
        if are_alike(one, other) and are_alike(other, one):
            return (
                f"{names[one]} and {names[other]} swap, so these look like relabellings. To identify the model, order "
                f"them: write one as the other plus a positive gap. {otherwise}"
            )
    for one in moved:
        if are_alike(one, one, -1):
            return (
                f"{names[one]} changes sign, so these look like relabellings. To identify the model, keep it positive "
                f"with priors.Truncated or priors.HalfNormal. {otherwise}"
            )
    return ""

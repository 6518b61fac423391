"""Checks the arguments that many terms share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rvjax._core.checks import as_count
from rvjax._inputs.labels import whole
from rvjax._networks.network import Network
from rvjax._networks.terms.shapes import Geometric
from rvjax._networks.terms.statistics import Curved, Statistic

Counts = int | Sequence[int]
_MAX_DECAY = 50
_USUAL_DECAY, _FIRST_DECAYS = 0.5, (0.1, 3.0)  # where the search for an estimated one may start


def as_counts(name: str, values: Counts, minimum: int) -> list[int]:
    counts = [as_count(name, whole(value), minimum) for value in np.ravel(values).tolist()]
    if max(counts, default=0) > 10**6:
        raise ValueError(f"{name} is {max(counts)}, which no network here can reach.")
    return counts


def as_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be TRUE or FALSE, not {value!r}.")
    return bool(value)


def as_between(name: str, value: Any, low: float, high: float) -> float:
    if isinstance(value, str | bool) or np.ndim(value) or value is None or not low <= value <= high:
        raise ValueError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}.")
    return float(value)


def geometric(network: Network, inner: Statistic, decay: Any, fixed: Any, cutoff: Any, curved_label: str) -> Statistic:
    """A geometrically weighted sum of the counts that `inner` sums over. A fixed one extends its label."""
    if as_flag("fixed", fixed):
        decay = as_between("decay", decay, 0, _MAX_DECAY)
        return inner.with_shape(Geometric(decay))._replace(label=f"{inner.label}.fixed.{decay:.15g}")
    first = np.clip(_USUAL_DECAY if decay is None else as_between("decay", decay, 0, _MAX_DECAY), *_FIRST_DECAYS)
    # Counts beyond the width weigh alike, so it stays well clear of the data.
    largest = max(network.adjacency.sum(0).max(), network.adjacency.sum(1).max())
    width = min(max(as_count("cutoff", cutoff), 3 * int(largest) // 2), max(len(network.nodes) - 1, 2))
    return Curved(curved_label, inner=inner, width=width, first_decay=float(first))

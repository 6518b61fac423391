"""The pseudo-likelihood's data: each observed dyad's change statistics, with the decays at their first values."""

from typing import NamedTuple

import numpy as np

from rvjax._core.checks import check_memory
from rvjax._core.identifiability import extreme_warning
from rvjax._networks.network import Network
from rvjax._networks.terms import design
from rvjax._networks.terms.specification import BARRIER, Specification, check_terms
from rvjax._networks.terms.statistics import with_first_decays
from rvjax.models._ergm.extremes import find_extremes


class PseudoData(NamedTuple):
    design: np.ndarray
    ties: np.ndarray  # how many dyads with each row are tied
    gaps: np.ndarray
    typical_changes: np.ndarray
    remarks: tuple[str, ...]


def pseudo_data(model: Specification, network: Network, seen: np.ndarray) -> PseudoData:
    """It also checks the terms."""
    statistics = with_first_decays(model.estimated + model.fixed)
    dyads = design.list_dyads(seen, network.directed)
    if not dyads.size:
        raise ValueError("No dyad is both observed and free to vary, so there is nothing to fit.")
    check_memory("The change statistics", 2 * dyads.shape[1] * len(statistics), "Use fewer terms or nodes.")
    changes = design.changes(statistics, network.adjacency, network.directed, dyads)
    if not np.isfinite(changes).all():
        raise ValueError(f"Term {statistics[np.argwhere(~np.isfinite(changes))[0, 1]].label} is NaN or infinite here.")
    rows, ties, gaps = design.compress(changes, network.adjacency[tuple(dyads)])
    check_terms(model, rows, network)
    if BARRIER in model.offsets:  # a dyad that the bounds settle says nothing of the parameters
        ties, gaps = (np.where(rows[:, -1] == 0, counts, 0) for counts in (ties, gaps))
    is_unlimited = find_extremes(model, network, dyads, changes, (rows, ties, gaps))
    remarks = extreme_warning(is_unlimited, [statistic.label for statistic in model.estimated])
    return PseudoData(rows, ties, gaps, changes.mean(0), remarks)

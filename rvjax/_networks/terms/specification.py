"""From a formula and a network to checked statistics and offsets."""

from typing import Any

import numpy as np

from rvjax._core.checks import as_real
from rvjax._core.identifiability import check_independent
from rvjax._networks.network import Network, name_pair, possible_dyads
from rvjax._networks.terms import design
from rvjax._networks.terms.attributes import MAX_STATISTICS
from rvjax._networks.terms.formula import Formula
from rvjax._networks.terms.parser import parse
from rvjax._networks.terms.statistics import Custom, Reach, Statistic


def build_statistics(formula: str | Formula, network: Network) -> tuple[tuple[Statistic, ...], tuple[Statistic, ...]]:
    """The estimated statistics and the offsets."""
    formula = parse(formula) if isinstance(formula, str) else formula
    if not isinstance(formula, Formula):
        raise TypeError(f"formula must be text or a sum of rvjax.terms, such as edges() + triangle(), not {formula!r}.")
    estimated, fixed = (
        tuple(statistic for term in formula.terms if term.is_offset == wanted for statistic in term.build(network))
        for wanted in (False, True)
    )
    if not 0 < len(estimated) <= MAX_STATISTICS - len(fixed):
        raise ValueError(
            f"The formula has {len(estimated)} statistics to estimate; rvjax takes from 1 to {MAX_STATISTICS}."
        )
    labels = [statistic.label for statistic in estimated]
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise ValueError(f"Term {repeated[0]} appears twice, so the terms are linearly dependent. Drop or rename one.")
    return estimated, fixed


def apply_offsets(
    statistics: tuple[Statistic, ...], offset_coef: Any, network: Network
) -> tuple[tuple[Statistic, ...], np.ndarray, np.ndarray]:
    """The finite offsets with their coefficients, and the dyads that the infinite ones leave free."""
    coefficients = np.ravel(as_real("offset_coef", offset_coef)).astype(float)
    if len(coefficients) != len(statistics) or np.isnan(coefficients).any():
        raise ValueError(f"offset_coef needs a number for each offset statistic, {[s.label for s in statistics]}.")
    free = possible_dyads(network)
    for statistic, coefficient in zip(statistics, coefficients, strict=True):
        if np.isinf(coefficient):
            dyads = design.list_dyads(free, directed=True)
            values = design.changes((statistic,), network.adjacency, network.directed, dyads)[:, 0]
            if statistic.reach != Reach.NOTHING or (values * np.sign(coefficient) > 0).any():
                raise ValueError(
                    f"An infinite offset can only forbid ties of a dyad-independent term, unlike {statistic.label}."
                )
            free[tuple(dyads[:, values != 0])] = False
            if (broken := network.adjacency & ~free).any():
                raise ValueError(
                    f"The offset on {statistic.label} forbids the tie between {name_pair(network, broken)}."
                )
    finite = np.isfinite(coefficients)
    return tuple(s for s, keep in zip(statistics, finite, strict=True) if keep), coefficients[finite], free


def check_terms(
    statistics: tuple[Statistic, ...], count: int, rows: np.ndarray, network: Network, free: np.ndarray
) -> None:
    """Refuses terms that never vary or depend on each other, and a user's change statistic that is wrong."""
    rows = np.concatenate([rows, design.probe_changes(statistics, free, network.directed)])[:, :count]
    for statistic, varies in zip(statistics, (column.any() for column in rows.T), strict=False):
        if not varies and (
            statistic.reach == Reach.NOTHING or network.second_mode is not None and statistic.reach > Reach.DEGREES
        ):
            raise ValueError(
                f"Term {statistic.label} is the same for every possible network, so it cannot be estimated. Drop it."
            )
    check_independent(rows, [statistic.label for statistic in statistics[:count]])
    for statistic in statistics:
        if isinstance(statistic, Custom) and statistic.difference is not None:
            pair = (statistic, statistic._replace(difference=None))
            dyads = design.list_dyads(free, network.directed)
            sample = dyads[:, np.random.default_rng(0).permutation(dyads.shape[1])[:256]]
            given, derived = design.changes(pair, network.adjacency, network.directed, sample).T
            if not np.allclose(given, derived, rtol=1e-4, atol=1e-6):
                raise ValueError(
                    f"Term {statistic.label}: its change is not the difference of two statistics. Correct it."
                )

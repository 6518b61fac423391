"""From a formula, constraints and a network to checked statistics, offsets and the dyads that may vary."""

import math
from typing import Any, NamedTuple

import numpy as np

from rvjax._core.checks import as_real
from rvjax._core.identifiability import check_independent
from rvjax._networks.network import Network, name_pair, note_doubt
from rvjax._networks.terms import design, shapes
from rvjax._networks.terms.bitgraph import IN
from rvjax._networks.terms.constraints import read_constraints
from rvjax._networks.terms.families.custom import Custom
from rvjax._networks.terms.families.degrees import Degrees
from rvjax._networks.terms.formula import MAX_STATISTICS, Formula
from rvjax._networks.terms.parser import parse
from rvjax._networks.terms.statistics import Curved, Reach, Statistic, Within, with_first_decays

# The coefficient of the ties by which degrees miss their bounds. No network that misses them keeps any probability.
BARRIER = -1e6


class Specification(NamedTuple):
    estimated: tuple[Statistic, ...]
    fixed: tuple[Statistic, ...]
    offsets: np.ndarray  # the coefficients of `fixed`
    free: np.ndarray
    has_blocks: bool
    has_fixed_ties: bool

    def parameter_names(self) -> list[str]:
        return [x.label + suffix for x in self.estimated for suffix in ("", ".decay")[: 1 + isinstance(x, Curved)]]


def specify(formula: str | Formula, constraints: str | None, offset_coef: Any, network: Network) -> Specification:
    estimated, fixed = _build_statistics(formula, network)
    allowed = read_constraints(constraints, network)
    fixed, offsets, free = _apply_offsets(fixed, offset_coef, network, allowed.free)
    if (barrier := allowed.barrier()) is not None:
        fixed, offsets = (*fixed, barrier), np.append(offsets, BARRIER)
    if allowed.has_fixed_ties:
        estimated = _without_counts_of_ties(estimated, network, free)
    if not estimated:
        raise ValueError(f"The formula has 0 statistics to estimate; rvjax takes from 1 to {MAX_STATISTICS}.")
    return Specification(estimated, fixed, offsets, free, allowed.has_blocks, allowed.has_fixed_ties)


def _build_statistics(formula: str | Formula, network: Network) -> tuple[tuple[Statistic, ...], tuple[Statistic, ...]]:
    """The estimated statistics and the offsets."""
    formula = parse(formula) if isinstance(formula, str) else formula
    if not isinstance(formula, Formula):
        raise TypeError(f"formula must be text or a sum of rvjax.terms, such as edges() + triangle(), not {formula!r}.")
    estimated: list[Statistic] = []
    fixed: list[Statistic] = []
    for term in formula.terms:
        (fixed if term.is_offset else estimated).extend(term.build(network))
        if len(estimated) + len(fixed) > MAX_STATISTICS:
            raise ValueError(f"The formula has too many statistics; rvjax takes from 1 to {MAX_STATISTICS}.")
    labels = [statistic.label for statistic in estimated]
    if repeated := [label for label in labels if labels.count(label) > 1]:
        hint = " a*b already holds a and b, and a:b is their product alone." * any(":" in x.name for x in formula.terms)
        raise ValueError(
            f"Term {repeated[0]} appears twice, so the terms are linearly dependent. Drop or rename one.{hint}"
        )
    if curved := [statistic.label for statistic in fixed if isinstance(statistic, Curved)]:
        raise ValueError(f"An offset's decay cannot be estimated. Give {curved[0]} one, and add fixed=TRUE.")
    return tuple(estimated), tuple(fixed)


def _apply_offsets(
    statistics: tuple[Statistic, ...], offset_coef: Any, network: Network, free: np.ndarray
) -> tuple[tuple[Statistic, ...], np.ndarray, np.ndarray]:
    """The finite offsets with their coefficients, and the dyads that the infinite ones leave free."""
    coefficients = np.ravel(as_real("offset_coef", offset_coef)).astype(float)
    if len(coefficients) != len(statistics) or np.isnan(coefficients).any():
        raise ValueError(f"offset_coef needs a number for each offset statistic, {[s.label for s in statistics]}.")
    for statistic, coefficient in zip(statistics, coefficients, strict=True):
        if np.isinf(coefficient):
            dyads = design.list_dyads(free, directed=True)
            values = design.changes((statistic,), network.adjacency, network.directed, dyads)[:, 0]
            if statistic.reach != Reach.NOTHING or (values * np.sign(coefficient) > 0).any():
                raise ValueError(
                    f"An infinite offset can only forbid ties of a dyad-independent term, unlike {statistic.label}."
                    + _advise_bounds(statistic, coefficient, network)
                )
            free[tuple(dyads[:, values != 0])] = False
            if (broken := network.adjacency & ~free).any():
                raise ValueError(
                    f"The offset on {statistic.label} forbids the tie between {name_pair(network, broken)}."
                )
    finite = np.isfinite(coefficients)
    return tuple(s for s, keep in zip(statistics, finite, strict=True) if keep), coefficients[finite], free


def _advise_bounds(statistic: Statistic, coefficient: float, network: Network) -> str:
    """The constraint that does what an infinite offset on a term of the degrees is meant to."""
    if not isinstance(statistic.inner if isinstance(statistic, Within) else statistic, Degrees):
        return ""
    if isinstance(statistic, Degrees) and coefficient < 0 and statistic.among is None and len(statistic.sides) == 1:
        side = "in" if network.directed and statistic.sides == (IN,) else "out"
        bound = ""
        match statistic.shape:
            case shapes.InRange(low, math.inf) | shapes.Choose(low) if low > 0:
                bound = f"max{side}={low - 1}"
            case shapes.InRange(0, beyond) if beyond < math.inf:
                bound = f"min{side}={beyond}"
            case shapes.Equals(0):
                bound = f"min{side}=1"
        if bound:
            return f' Drop the offset, and pass constraints="~bd({bound})", which allows the same networks.'
    return (
        ' To limit degrees, drop the offset and pass constraints="~bd(...)" with maxout, minout, maxin or minin. '
        "Each is a number, one for each node, or an attribute."
    )


def _without_counts_of_ties(
    statistics: tuple[Statistic, ...], network: Network, free: np.ndarray
) -> tuple[Statistic, ...]:
    """Leaves out those that a fixed number of ties holds constant, as statnet does."""
    if not 0 < network.adjacency.sum() < free.sum():
        raise ValueError("With its number of edges fixed, an empty or complete network has nothing to fit.")
    rows = design.probe_changes(with_first_decays(statistics), free, network.directed)
    is_count = rows.any(0) & np.isclose(rows, rows[0], rtol=1e-9, atol=0).all(0)
    if dropped := [statistic.label for statistic, drop in zip(statistics, is_count, strict=True) if drop]:
        note_doubt(
            network, f"The constraint edges holds {', '.join(dropped)} constant, so it has no coefficient. Drop it."
        )
    return tuple(statistic for statistic, drop in zip(statistics, is_count, strict=True) if not drop)


def check_terms(model: Specification, rows: np.ndarray, network: Network) -> None:
    """Refuses terms that never vary or depend on each other, and a user's change statistic that is wrong."""
    statistics = with_first_decays(model.estimated + model.fixed)
    probed = design.probe_changes(statistics, model.free, network.directed)
    rows = np.concatenate([rows[rows.any(1)], probed])[:, : len(model.estimated)]
    for statistic, varies in zip(statistics, (column.any() for column in rows.T), strict=False):
        is_ruled_out_by_modes = network.second_mode is not None and statistic.reach > Reach.DEGREES
        if not varies and (statistic.reach <= Reach.REVERSE or is_ruled_out_by_modes):
            raise ValueError(
                f"Term {statistic.label} is the same for every possible network, so it cannot be estimated. Drop it."
            )
    labels = [statistic.label for statistic in statistics[: len(model.estimated)]]
    if model.has_fixed_ties:
        rows, labels = np.column_stack([rows, np.ones(len(rows))]), [*labels, "the fixed number of edges"]
    check_independent(rows, labels)
    for statistic in statistics:
        if isinstance(statistic, Custom) and statistic.difference is not None:
            pair = (statistic, statistic._replace(difference=None))
            dyads = design.list_dyads(model.free, network.directed)
            sample = dyads[:, np.random.default_rng(0).permutation(dyads.shape[1])[:256]]
            given, derived = design.changes(pair, network.adjacency, network.directed, sample).T
            if not np.allclose(given, derived, rtol=1e-4, atol=1e-6):
                raise ValueError(
                    f"Term {statistic.label}: its change is not the difference of two statistics. Correct it."
                )

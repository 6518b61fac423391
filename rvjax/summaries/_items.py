"""What a paper reports of an item network: couplings, differences between groups, and centrality."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rvjax._controls.polynomial import Polynomial
from rvjax._core.extras import require
from rvjax._core.reports import ModelReport, read
from rvjax._result import intervals, views
from rvjax._result.couplings import Couplings
from rvjax._result.estimate import Estimate
from rvjax.models._items.layout import Layout, spelled
from rvjax.summaries._inclusion import inclusion
from rvjax.summaries._posterior import cdf
from rvjax.summaries._reducing import draws_of, reduce_at

_ZERO_ON_THE_DIAGONAL = ("mean", "sd", "mcse", "low", "high")
_NO_SELECTION = (
    "Without selection, strength adds up the noise of every coupling, and is too high where edges are absent. Use "
    "expected influence, or fit with edge_prior=rvjax.priors.SpikeAndSlab(...)."
)


class _Network:
    """A weighted sum of the blocks of a result's draws."""

    def __init__(self, result: Estimate, caller: str) -> None:
        self.draws, self.result = draws_of(result), result
        self.figures = read(ModelReport, result.details)
        if (layout := Layout.of_names(result.parameter_names)) is None:
            raise ValueError(
                f"{caller} needs the result of an IsingNetwork or an OrdinalNetwork, not one for "
                f"{result.parameter_names[:3]}."
            )
        self.layout = layout

    def weights(self, group: Any) -> np.ndarray:
        """On each block, for a group's network, or for None the common one."""
        groups = self.layout.groups
        if group is None:
            return np.eye(len(groups))[0]
        if len(groups) == 1 or (label := spelled(group)) not in groups:
            known = f"its groups are {groups}" if len(groups) > 1 else "it was fitted without groups="
            raise ValueError(f"The result has no group {group!r}: {known}.")
        return self.layout.contrasts()[groups.index(label)]

    def values(self, weights: np.ndarray) -> np.ndarray:
        """(chains, draws, one block)"""
        layout, cut = self.layout, self.layout.num_thresholds
        values = weights @ self.draws.reshape(*self.draws.shape[:2], len(weights), -1)
        if weights[0] and weights[1:].any():  # a group's thresholds are not the common ones plus its steps
            if self.figures.item_means is None:
                raise ValueError("This result has lost what relates its groups. Pass that of rvjax.estimate.")
            ends = np.cumsum(list(map(len, layout.scores)))[:-1]
            scores = tuple(tuple(own.tolist()) for own in np.split(np.asarray(self.figures.category_scores), ends))
            groups = layout._replace(scores=scores).to_groups(self.draws, np.asarray(self.figures.item_means))
            values[..., :cut] = groups[:, :, (layout.contrasts() == weights).all(1).argmax(), :cut]
        return values

    def prior_inclusion(self, weights: np.ndarray) -> np.ndarray:
        """A set holds a parameter of every block of differences, so those count once."""
        if self.figures.prior_inclusion is None:
            return np.ones(self.layout.size)
        blocks = np.reshape(np.asarray(self.figures.prior_inclusion, float), (len(weights), -1))
        return 1 - (1 - blocks[0] * bool(weights[0])) * (1 - blocks[-1] * weights[1:].any())

    def tables(self, weights: np.ndarray) -> Couplings:
        result, layout, values = self.result, self.layout, self.values(weights)
        names, cut, is_difference = layout.names()[: layout.size], layout.num_thresholds, not weights[0]
        is_block = np.isclose(weights, np.round(weights)).all() and np.isclose(weights.sum(), 1)
        own = slice(weights.argmax() * layout.size, (weights.argmax() + 1) * layout.size)
        if is_block and result.names == result.parameter_names:
            columns = {name: np.asarray(getattr(result, name), float)[own] for name in ("mean", "sd", "mcse")}
        else:
            means = reduce_at(result, values, Polynomial(), names)
            columns = {name: np.asarray(getattr(means, name), float) for name in ("mean", "sd", "mcse")}
        if is_block and self.figures.prior_inclusion is None:
            columns["probability_positive"] = np.clip(1 - np.asarray(cdf(result, 0.0).mean)[0, own], 0, 1)
        else:
            columns["probability_positive"] = (views.weights(result) * (values > 0)).mean((0, 1))
        columns["low"], columns["high"] = _interval(result, values, 0.95)

        by_pair = {name: column[cut:] for name, column in columns.items()}
        by_threshold, warnings = {name: column[:cut] for name, column in columns.items()}, result.warnings
        prior = self.prior_inclusion(weights)
        if (selected := np.flatnonzero(prior < 1)).size:
            found, more = inclusion(result, values[..., selected], prior[selected], [names[k] for k in selected])
            by_pair |= {name: column[selected >= cut] for name, column in found.items()}
            by_threshold |= {name: column[:cut] for name, column in found.items() if selected[0] < cut}
            warnings = tuple(dict.fromkeys(warnings + more))
        labels = {"item": np.array(layout.items, object)[layout.categories()[0]]}
        labels |= {} if layout.labels is None else {"category": [label for own in layout.labels for label in own]}
        return Couplings(
            **{name: self._as_matrix(name, column) for name, column in by_pair.items()},
            warnings=warnings,
            thresholds=require("pandas", "pandas").DataFrame(labels | by_threshold),
            is_difference=is_difference,
        )

    def _as_matrix(self, name: str, column: np.ndarray) -> Any:
        items, diagonal = list(self.layout.items), 0 if name in _ZERO_ON_THE_DIAGONAL else np.nan
        matrix = np.full((len(items),) * 2, False if column.dtype == bool else float(diagonal))
        matrix[self.layout.pairs()] = matrix.T[self.layout.pairs()] = column
        return require("pandas", "pandas").DataFrame(matrix, index=items, columns=items)


def _interval(result: Estimate, values: np.ndarray, level: float) -> np.ndarray:
    rows, weights = values.reshape(-1, values.shape[-1]), views.weights(result).ravel()
    return np.quantile(rows, intervals.tails(level), axis=0, weights=weights, method="inverted_cdf")


def couplings(result: Estimate, *, group: Any = None) -> Couplings:
    """An item network's couplings as labelled matrices, with the evidence for each edge where there was selection.

    Args:
        result: The estimate of an `IsingNetwork` or an `OrdinalNetwork`.
        group: The label of a group, for its own network. By default the common one.
    """
    network = _Network(result, "couplings")
    return network.tables(network.weights(group))


def differences(result: Estimate, between: Sequence[Any] | None = None) -> Couplings:
    """One group's couplings less another's. With more than two groups, `inclusion` is of a difference among any.

    Args:
        result: The estimate of an item network with `groups`.
        between: Two labels, for the first less the second. With two groups, by default as in the parameters' names.
    """
    network = _Network(result, "differences")
    groups = network.layout.groups
    if len(groups) == 1:
        raise ValueError("differences needs the result of a model with groups=.")
    between = groups[::-1] if between is None else between
    if isinstance(between, str) or len(between) != 2 or between[0] == between[1] or None in between:
        raise ValueError(f"between must name two of the groups {groups}, as in between={groups[1::-1]}.")
    return network.tables(network.weights(between[0]) - network.weights(between[1]))


def centrality(result: Estimate, *, group: Any = None, level: float = 0.95) -> Any:
    """Each item's strength, the sum of its couplings' sizes, and its expected influence, the sum of the couplings.

    It gives a DataFrame with the columns item, measure, mean, sd, mcse, low and high, and the warnings in `attrs`.

    Args:
        result: The estimate of an `IsingNetwork` or an `OrdinalNetwork`.
        group: As in `couplings`.
        level: Of the credible intervals.
    """
    network = _Network(result, "centrality")
    layout, weights = network.layout, network.weights(group)
    edges = network.values(weights)[..., layout.num_thresholds :]
    values = np.concatenate([part @ layout.incidence().T for part in (np.abs(edges), edges)], axis=-1)
    found, (low, high) = reduce_at(result, values, Polynomial()), _interval(result, values, level)
    labels = {"item": layout.items * 2, "measure": np.repeat(["strength", "expected influence"], len(layout.items))}
    figures = {name: np.asarray(getattr(found, name), float) for name in ("mean", "sd", "mcse")}
    table = require("pandas", "pandas").DataFrame(labels | figures | {"low": low, "high": high})
    table.attrs["warnings"] = result.warnings + (_NO_SELECTION,) * bool(network.prior_inclusion(weights)[-1] == 1)
    return table

"""Posterior-predictive checks of an item network."""

import dataclasses
from typing import Any

import jax
import numpy as np

from rvjax._core import random
from rvjax._core.extras import require
from rvjax._core.pytree import Array, full_precision
from rvjax.models._items.network import ItemNetwork
from rvjax.networks._simulation import in_blocks

CHECKS = ("margins", "correlations", "sum_scores")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ResponseFit:
    """The answers beside data sets simulated from the posterior, as three DataFrames.

    Each has the columns `observed`, `simulated` (the mean), `low` and `high` (the 95% range) and `p_value` (two-sided),
    and with groups `group`. Missing answers are filled in afresh for each simulation, given the person's others.

    Attributes:
        margins: The share of people with each `score` on each `item`.
        correlations: Pearson's, of the items `first` and `second`. It counts as 0 where an item is constant.
        sum_scores: The share of people with each `sum` of scores. The model is not fitted to these, so they test it.
        warnings: Those of the posterior draws.
    """

    margins: Any
    correlations: Any
    sum_scores: Any
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        tables = {name.replace("_", " "): getattr(self, name) for name in CHECKS}
        lines = [f"{name}: {(x.p_value < 0.05).sum()} of {len(x)} outside the 95% range" for name, x in tables.items()]
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])


@jax.jit
@full_precision
def _simulate(key: jax.Array, model: ItemNetwork, thetas: jax.Array, num_sweeps: jax.Array) -> jax.Array:
    return model.run(key, thetas, num_sweeps)[1].astype(np.int8)


def _totals(model: ItemNetwork, state: Array | None = None) -> np.ndarray:
    """(groups, any): the categories' counts, the sums of products, and the sum scores' counts. All add over people."""
    layout, (scores, members) = model.layout(), model.people(state)
    tops, found = layout.tops(), []
    for group in range(len(layout.groups)):
        own = scores[members == group].astype(int)
        counts = [np.bincount(column, minlength=top + 1) for column, top in zip(own.T, tops, strict=True)]
        products = (own.T @ (own * 1.0)).ravel()
        found.append(np.concatenate([*counts, products, np.bincount(own.sum(1), minlength=tops.sum() + 1)]))
    return np.array(found)


def _checks(model: ItemNetwork, totals: np.ndarray) -> list[np.ndarray]:
    """In the order of `CHECKS`, each shaped (simulations, groups, rows)."""
    levels, items = model.layout().tops() + 1, len(model.layout().items)
    shares = totals / totals[..., : levels[0]].sum(-1, keepdims=True)
    margins, products, sums = np.split(shares, levels.sum() + np.array([0, items**2]), axis=-1)
    means = np.add.reduceat(margins * np.concatenate(list(map(np.arange, levels))), np.cumsum(levels) - levels, axis=-1)
    covariance = products.reshape(*means.shape, items) - means[..., None] * means[..., None, :]
    variances = np.diagonal(covariance, 0, -2, -1)
    sds = np.sqrt(np.where(variances > 1e-12, variances, np.inf))
    return [margins, (covariance / sds[..., None] / sds[..., None, :])[(..., *model.layout().pairs())], sums]


def check_responses(key: Array, model: ItemNetwork, thetas: np.ndarray, warnings: tuple[str, ...]) -> ResponseFit:
    def simulated(number: int, source: ItemNetwork) -> np.ndarray:
        return np.array([_totals(source, x) for x in in_blocks(_simulate, random.fold_in(key, number), source, thetas)])

    observed = _totals(model)[None]
    if (gaps := model.given_data()) is not None:
        observed = observed - _totals(gaps) + simulated(1, gaps)
    layout, pandas = model.layout(), require("pandas", "pandas")
    items, levels = np.array(layout.items, object), layout.tops() + 1
    labels = (
        {"item": np.repeat(items, levels), "score": np.concatenate(list(map(np.arange, levels)))},
        {"first": items[layout.pairs()[0]], "second": items[layout.pairs()[1]]},
        {"sum": np.arange(layout.tops().sum() + 1)},
    )
    tables = []
    for own, data, rows in zip(labels, _checks(model, observed), _checks(model, simulated(0, model)), strict=True):
        low, high = np.quantile(rows, [0.025, 0.975], axis=0)
        tail = np.minimum((rows <= data).mean(0), (rows >= data).mean(0))
        figures = {"observed": data.mean(0), "simulated": rows.mean(0), "low": low, "high": high}
        figures["p_value"] = np.minimum(2 * tail, 1)
        columns = {"group": np.repeat(layout.groups, rows.shape[2])} if len(layout.groups) > 1 else {}
        columns |= {name: np.tile(column, len(layout.groups)) for name, column in own.items()}
        tables.append(pandas.DataFrame(columns | {name: column.ravel() for name, column in figures.items()}))
    return ResponseFit(tables[0], tables[1], tables[2], warnings)

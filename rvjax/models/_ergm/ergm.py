"""The exponential random graph model."""

import functools
from collections.abc import Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.checks import check_memory
from rvjax._core.identifiability import prior_decides
from rvjax._core.pytree import Remark
from rvjax._networks.network import describe
from rvjax._networks.reading import read
from rvjax._networks.reading.remarks import build_on, remarks
from rvjax._networks.terms import design
from rvjax._networks.terms.bitgraph import pack_both, unpack
from rvjax._networks.terms.formula import Formula
from rvjax._networks.terms.specification import apply_offsets, build_statistics, check_terms
from rvjax._networks.terms.statistics import Reach
from rvjax.models._base import Description
from rvjax.models._ergm import costs, pairs
from rvjax.models._ergm.dense import DenseGraphs
from rvjax.models._ergm.sparse import SparseGraphs, runs_natively
from rvjax.models._ergm.state import GraphSimulator, Space
from rvjax.models._gibbs import GibbsModel
from rvjax.priors import Normal


class ERGM(GibbsModel):
    """An exponential random graph model, with statnet's terms.

    Args:
        graph: Anything that `rvjax.networks.network` reads; it also explains `nodes`, `directed`,
            `bipartite`, `first_mode`, `missing`, `node_key`, `edge_ends`, `edge_value` and `binarize`.
        formula: Text as in R, such as "edges + gwesp(0.5, fixed=TRUE)", or a sum of `rvjax.terms`.
        prior: Normal(0, 5) by default.
        matrices: Dyadic covariates by name, for `edgecov`.
        offset_coef: The fixed coefficient of each `offset(...)` statistic. Minus infinity forbids
            the ties that a dyad-independent term counts.
        simulator: "dense" visits every dyad, "sparse" follows the ties, and "auto" takes the one that gives more
            effective draws per second.
    """

    static = ("_is_sparse", "_was_dense", "_reach")

    def __init__(
        self,
        graph: Any,
        formula: str | Formula,
        *,
        prior: Any = None,
        nodes: Any = None,
        directed: bool | None = None,
        bipartite: bool | str | None = None,
        first_mode: Any = None,
        missing: Any = (),
        node_key: read.Column | Literal[False] | None = None,
        edge_ends: tuple[read.Column, read.Column] | None = None,
        edge_value: read.Column | Literal[False] | None = None,
        binarize: bool = False,
        matrices: Mapping[str, Any] | None = None,
        offset_coef: Any = (),
        simulator: Literal["auto", "dense", "sparse"] = "auto",
    ) -> None:
        if simulator not in ("auto", "dense", "sparse"):
            raise ValueError(f"simulator must be 'auto', 'dense' or 'sparse', not {simulator!r}.")
        network = read.network(
            graph,
            nodes,
            directed=directed,
            bipartite=bipartite,
            first_mode=first_mode,
            missing=missing,
            node_key=node_key,
            edge_ends=edge_ends,
            edge_value=edge_value,
            binarize=binarize,
        )
        network, (estimated, fixed) = build_on(network, matrices or {}, functools.partial(build_statistics, formula))
        input_remarks = remarks(network)
        self._description = Remark((describe(network),))
        fixed, self._offsets, free = apply_offsets(fixed, offset_coef, network)
        self._statistics = statistics = estimated + fixed
        self._reach = max(statistic.reach for statistic in statistics)
        names, count = [statistic.label for statistic in estimated], len(estimated)
        super().__init__(names, Normal(0, 5) if prior is None else prior)

        unseen = free & (False if network.missing is None else network.missing)
        dyads = design.list_dyads(free & ~unseen, network.directed)
        if not dyads.size:
            raise ValueError("No dyad is both observed and free to vary, so there is nothing to fit.")
        check_memory("The change statistics", 2 * dyads.shape[1] * len(statistics), "Use fewer terms or nodes.")
        changes = design.changes(statistics, network.adjacency, network.directed, dyads)
        if not np.isfinite(changes).all():
            raise ValueError(
                f"Term {statistics[np.argwhere(~np.isfinite(changes))[0, 1]].label} is NaN or infinite here."
            )
        self._design, self._ties, self._gaps = design.compress(changes, network.adjacency[tuple(dyads)])
        check_terms(statistics, count, self._design, network, free)
        self._remarks = Remark(prior_decides(self._design[:, :count], self._ties, self._gaps, names) + input_remarks)

        data = network.adjacency
        self._pairs = pairs.Pairs.of(statistics, data, free, unseen) if pairs.are_independent(statistics) else None

        is_faster, was_chosen = costs.sparse_is_faster(network, self._reach, runs_natively(statistics))
        self._is_sparse = simulator == "sparse" or (simulator == "auto" and is_faster)
        self._was_dense = simulator == "auto" and is_faster and not was_chosen
        self._set_spaces(data, network.directed, free, unseen, changes.mean(0))
        self.observed_statistics = self._space.extremes[0, :count]

    def _set_spaces(self, data: np.ndarray, directed: bool, free: np.ndarray, unseen: Any, typical: np.ndarray) -> None:
        as_space, reaches_far = (
            functools.partial(self._as_space, data, directed, typical),
            self._reach == Reach.ANYTHING,
        )
        self._space = as_space(free, reaches_far and not self._is_sparse)
        self._unseen = as_space(unseen, reaches_far or self._is_sparse) if np.any(unseen) else None

    def former(self) -> "ERGM":
        model = self._replace(_pairs=None)
        if self._was_dense:
            data, seen, directed = self.observed_graph()
            model._is_sparse, free = False, np.asarray(unpack(self._space.free[0], len(data)))
            model._set_spaces(data, directed, free, np.logical_not(seen), self._space.typical_changes[0])
        return model

    def _as_space(self, data: np.ndarray, directed: bool, typical: np.ndarray, free: np.ndarray, listed: bool) -> Space:
        dyads = design.list_dyads(free, directed)
        extremes = [design.totals(self._statistics, graph, directed) for graph in (data, data & ~free, data | free)]
        when_full = (
            typical if self._is_sparse else design.changes(self._statistics, data | free, directed, dyads).mean(0)
        )
        return Space(
            pack_both(data, directed),
            pack_both(free, directed),
            dyads if listed else None,
            np.stack(extremes),
            np.stack([typical, when_full]),
            np.float64(data[tuple(dyads)].sum()),
            np.float64(dyads.shape[1]),
        )

    def rough_log_likelihood(self, theta: jax.Array) -> jax.Array:
        coefficients = jnp.concatenate([theta, self._offsets])
        if self._pairs is not None:
            return self._pairs.log_likelihood(coefficients)
        logit = self._design @ coefficients
        return self._ties @ jax.nn.log_sigmoid(logit) + self._gaps @ jax.nn.log_sigmoid(-logit)

    def known_log_likelihood(self) -> tuple[np.ndarray, float] | None:
        offsets = self._statistics[len(self.parameter_names) :]
        is_known = self._pairs is not None or all(statistic.reach == Reach.NOTHING for statistic in offsets)
        return super().known_log_likelihood() if is_known else None

    def simulator(self, key: jax.Array, thetas: jax.Array) -> GraphSimulator:
        return (SparseGraphs if self._is_sparse else DenseGraphs)(
            key, self._space, self._statistics, thetas, self._offsets
        )

    def given_data(self) -> "ERGM | None":
        return None if self._unseen is None else self._replace(_space=self._unseen, _unseen=None)

    def describe(self) -> Description:
        cost = costs.dense_sweep(len(self._space.data[0]), len(self._space.data), self._reach)
        batch = 32 if self._is_sparse or cost > 5e5 else int(np.clip(2 ** np.round(np.log2(1e6 / cost)), 128, 512))
        return Description(
            "sparse network" if self._is_sparse else "network",
            is_tractable=self._reach == Reach.NOTHING or self._pairs is not None,
            simulates_on_request=self._pairs is not None,
            is_exact=self._reach == Reach.NOTHING and not self._is_sparse,
            sweep_cost=cost,
            batch_size=batch,
            is_serial=self._is_sparse and runs_natively(self._statistics),
            num_origins=2 if self._is_sparse else 3,
            traits=("network",),
        )

    def observed_graph(self) -> tuple[np.ndarray, Any, bool]:
        """The adjacency matrix, which dyads were observed, and whether ties are directed."""
        data = np.asarray(unpack(self._space.data[0], len(self._space.data[0])))
        seen = True if self._unseen is None else ~np.asarray(unpack(self._unseen.free[0], len(data)))
        return data, seen, len(self._space.data) == 2

    def __repr__(self) -> str:
        notes = (f"  warning: {note}" for note in self.notes())
        return "\n".join([super().__repr__(), f"  network: {self._description.value[0]}", *notes])

"""The exponential random graph model."""

import functools
import math
from collections.abc import Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.checks import check_memory
from rvjax._core.identifiability import extreme_warning
from rvjax._core.pytree import Array
from rvjax._core.remarks import Remark
from rvjax._networks.network import Network, describe
from rvjax._networks.reading import read
from rvjax._networks.reading.remarks import build_on, remarks
from rvjax._networks.terms import design
from rvjax._networks.terms.bitgraph import pack_both, unpack
from rvjax._networks.terms.formula import Formula
from rvjax._networks.terms.specification import BARRIER, Specification, check_terms, specify
from rvjax._networks.terms.statistics import Reach, Statistic, with_first_decays
from rvjax.models._base import Description, Family
from rvjax.models._ergm import costs
from rvjax.models._ergm.curves import Curves
from rvjax.models._ergm.dense import DenseGraphs
from rvjax.models._ergm.extremes import find_extremes
from rvjax.models._ergm.pairs import Pairs
from rvjax.models._ergm.sparse import SparseGraphs, runs_natively
from rvjax.models._ergm.state import GraphSimulator, Space
from rvjax.models._gibbs import GibbsModel, Simulator

_FIRST_DECAY_SD = 0.1  # the pseudo-likelihood is a poor guide to a decay, so the start keeps the formula's
_Spaces = tuple[Space, Space | None]


def _unseen(network: Network, free: np.ndarray) -> np.ndarray:
    return free & (False if network.missing is None else network.missing)


class ERGM(GibbsModel):
    """An exponential random graph model, with statnet's terms.

    Args:
        graph: Anything that `rvjax.networks.network` reads; it also explains `nodes`, `directed`,
            `bipartite`, `first_mode`, `missing`, `node_key`, `edge_ends`, `edge_value` and `binarize`.
        formula: Text as in R, such as "edges + gwesp(0.5, fixed=TRUE)", or a sum of `rvjax.terms`.
        prior: Normal(0, 5) by default, which for `density` and `meandeg` is on the scale of `edges`. An estimated
            decay has Gamma(shape=2, scale=0.5), unless the prior has an entry for every parameter.
        constraints: Text as in R: "~bd(maxout=5)", "~edges", "~blockdiag('classroom')", or a sum of those.
        matrices: Dyadic covariates by name, for `edgecov` and `dyadcov`: matrices or graphs.
        offset_coef: The fixed coefficient of each `offset(...)` statistic. Minus infinity forbids
            the ties that a dyad-independent term counts.
        simulator: "dense" visits every dyad, "sparse" follows the ties, and "auto" takes the one that gives more
            effective draws per second.

    Attributes:
        observed_statistics: One for each parameter. A curved term's is at the decay where the search starts, and
            its decay's is the derivative of that.
    """

    static = ("_is_sparse", "_chose_sparse", "_reach")

    def __init__(
        self,
        graph: Any,
        formula: str | Formula,
        *,
        prior: Any = None,
        constraints: str | None = None,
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
        build = functools.partial(specify, formula, constraints, offset_coef)
        network, model = build_on(network, matrices or {}, build)
        input_remarks = remarks(network)
        self._network = Remark(network)
        self._statistics = model.estimated + model.fixed
        self._offsets = model.offsets
        least_reach = Reach.DEGREES if model.has_fixed_ties else Reach.NOTHING
        self._reach = max(least_reach, *(x.reach for x in self._statistics))
        super().__init__(model.parameter_names(), self.curves().prior(prior))

        free = model.free
        unseen = _unseen(network, free)
        typical, extremes = self._set_design(model, free & ~unseen)
        self._remarks = Remark(extremes + input_remarks)
        is_by_pairs = self._reach == Reach.REVERSE
        self._pairs = Pairs.of(self._statistics, network.adjacency, free, unseen) if is_by_pairs else None

        is_native = runs_natively(self._statistics)
        is_faster = costs.sparse_is_faster(network, self._reach, is_native)
        is_faster |= model.has_fixed_ties and is_native  # most pairs of dyads that a dense sweep tries cannot swap
        self._is_sparse = simulator == "sparse" or (simulator == "auto" and is_faster)
        self._chose_sparse = simulator == "auto" and is_faster
        space, self._unseen = self._spaces(free, typical, self._is_sparse, model.has_fixed_ties)
        self._space = space._replace(num_partners=free.sum(1) * 1.0) if model.has_blocks else space
        self.observed_statistics = self._data_totals()[0]
        if (curves := self.curves()).decays.size:
            with design.precisely():
                self.observed_statistics = np.asarray(self.data_statistics(curves.at(1)[None])[0])

    def _set_design(self, model: Specification, seen: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
        """The pseudo-likelihood's data: each seen dyad's change statistics, with the decays at their first values.

        It also checks the terms, and gives their mean changes and any warning that the data are at an extreme.
        """
        network = self.network()
        statistics = with_first_decays(self._statistics)
        dyads = design.list_dyads(seen, network.directed)
        if not dyads.size:
            raise ValueError("No dyad is both observed and free to vary, so there is nothing to fit.")
        check_memory("The change statistics", 2 * dyads.shape[1] * len(statistics), "Use fewer terms or nodes.")
        changes = design.changes(statistics, network.adjacency, network.directed, dyads)
        if (bad := np.argwhere(~np.isfinite(changes))).size:
            raise ValueError(f"Term {statistics[bad[0, 1]].label} is NaN or infinite here.")
        rows, ties, gaps = design.compress(changes, network.adjacency[tuple(dyads)])
        check_terms(model, rows, network)
        if BARRIER in model.offsets:  # a dyad that the bounds settle says nothing of the parameters
            ties, gaps = (np.where(rows[:, -1] == 0, counts, 0) for counts in (ties, gaps))
        is_unlimited = find_extremes(model, network, dyads, changes, (rows, ties, gaps))
        self._design, self._ties, self._gaps = rows, ties, gaps  # the distinct rows, and the tied and untied with each
        return changes.mean(0), extreme_warning(is_unlimited, [statistic.label for statistic in model.estimated])

    def _spaces(self, free: np.ndarray, typical: Array, is_sparse: bool, has_fixed_ties: bool) -> _Spaces:
        """That of all free dyads, and that of any which are missing."""
        network = self.network()
        data, directed = network.adjacency, network.directed
        frozen = with_first_decays(self._statistics)
        is_barrier = np.append(np.zeros(len(frozen) - len(self._offsets), bool), self._offsets == BARRIER)

        def space(free: np.ndarray, is_listed: bool) -> Space:
            dyads = design.list_dyads(free, directed)
            extremes = [design.totals(self._statistics, graph, directed) for graph in (data, data & ~free, data | free)]
            when_full = typical if is_sparse else design.changes(frozen, data | free, directed, dyads).mean(0)
            num_ties = np.float64(data[tuple(dyads)].sum())
            return Space(
                pack_both(data, directed),
                pack_both(free, directed),
                dyads if is_listed else None,
                np.stack(extremes),
                np.where(is_barrier, 0, [typical, when_full]),
                num_ties,
                np.float64(dyads.shape[1]),
                fixed_ties=num_ties if has_fixed_ties else None,  # which rules out missing dyads
            )

        reaches_far = self._reach == Reach.ANYTHING
        whole = space(free, (reaches_far or has_fixed_ties) and not is_sparse)
        unseen = _unseen(network, free)
        return whole, space(unseen, reaches_far or is_sparse) if unseen.any() else None

    def as_dense(self) -> "ERGM":
        """With the dense simulator."""
        space, unseen = self._spaces(self.free_dyads(), self._space.typical_changes[0], False, self.has_fixed_ties())
        space = space._replace(num_partners=self._space.num_partners)
        return self._replace(_is_sparse=False, _space=space, _unseen=unseen)

    def inputs(self) -> dict[str, Any]:
        """Terms are known by what they give: totals of three networks, and the change statistics of the data."""
        network = self.network()
        counts = np.stack([self._ties, self._gaps])
        rows, places = np.unique(self._design[counts.any(0)], axis=0, return_inverse=True)
        changes = [rows, *(np.bincount(places.ravel(), count[counts.any(0)]) for count in counts)]
        return {
            "ties": np.argwhere(network.adjacency),
            "directed": network.directed,
            "missing dyads": None if network.missing is None else np.argwhere(network.missing),
            "constraints": [self.free_dyads(), self.has_fixed_ties()],
            "terms": [self._space.extremes, changes, self.curves().first_decays],
            "offset_coef": self._offsets,
            "simulator": "sparse" if self._is_sparse else "dense",
        }

    def outcomes(self) -> list[np.ndarray]:
        network = self.network()
        return [np.where(False if network.missing is None else network.missing, np.nan, network.adjacency)]

    def network(self) -> Network:
        """The data. It is not for use under `jit`."""
        return self._network.value

    def free_dyads(self) -> np.ndarray:
        """Those that a network may tie."""
        return np.asarray(unpack(self._space.free[0], len(self._space.free[0])))

    def terms(self) -> tuple[tuple[Statistic, ...], Array]:
        """Every statistic, and the coefficients of the last few, which are offsets."""
        return self._statistics, self._offsets

    def has_fixed_ties(self) -> bool:
        """Whether every network has as many ties as the data."""
        return self._space.fixed_ties is not None

    def curves(self) -> Curves:
        """The layout of the parameters."""
        return Curves(self._statistics[: len(self._statistics) - len(self._offsets)])

    def _data_totals(self) -> Array:
        """Of the estimated statistics, in one row."""
        return self._space.extremes[:1, : self._space.extremes.shape[1] - len(self._offsets)]

    def rough_log_likelihood(self, theta: jax.Array) -> jax.Array:
        curves = self.curves()
        coefficients = jnp.concatenate([theta[curves.coefficients], self._offsets])
        if self._pairs is not None:
            return self._pairs.log_likelihood(coefficients)
        logit = self._design @ coefficients
        held = (((theta[curves.decays] - curves.first_decays) / _FIRST_DECAY_SD) ** 2).sum()
        if self.has_fixed_ties():  # each tie chooses among all dyads
            counts = self._ties + self._gaps
            choices = jax.nn.logsumexp(jnp.where(counts > 0, logit, -jnp.inf), b=counts)
            return self._ties @ (logit - choices) - held / 2
        return self._ties @ jax.nn.log_sigmoid(logit) + self._gaps @ jax.nn.log_sigmoid(-logit) - held / 2

    def known_log_likelihood(self) -> tuple[np.ndarray, float] | None:
        offsets = self._statistics[len(self._statistics) - len(self._offsets) :]
        origin = self.curves().at(0)
        if self.has_fixed_ties() and not offsets:
            return origin, -math.log(math.comb(int(self._space.num_free), int(self._space.num_ties)))
        if self.has_fixed_ties() or (self._pairs is None and any(x.reach != Reach.NOTHING for x in offsets)):
            return None
        # The likelihood is known wherever ties are independent, and the best such model is nearest the posterior.
        count = len(self._statistics) - len(offsets)
        if columns := [k for k in range(count) if self._statistics[k].reach == Reach.NOTHING]:
            rows = np.asarray(self._design, float)
            fitted = design.fit_logistic(rows[:, columns], rows[:, count:] @ self._offsets, self._ties, self._gaps)
            origin = origin.copy()
            origin[np.asarray(self.curves().coefficients)[columns]] = fitted
        return origin, float(jax.jit(ERGM.log_likelihood)(self, origin))

    def simulator(self, key: jax.Array, thetas: jax.Array) -> GraphSimulator:
        kind = SparseGraphs if self._is_sparse else DenseGraphs
        return kind(key, self._space, self._statistics, thetas, self._offsets)

    def data_statistics(self, thetas: Array) -> Array:
        return self.curves().gradient(jnp.asarray(thetas, float), self._data_totals())

    def log_ratio(self, simulator: Simulator, state: Any, thetas: jax.Array, others: jax.Array) -> jax.Array:
        assert isinstance(simulator, GraphSimulator)
        excess = simulator.totals(state) - self._data_totals()
        return ((self.curves().natural(thetas) - self.curves().natural(others)) * excess).sum(1)

    def given_data(self) -> "ERGM | None":
        return None if self._unseen is None else self._replace(_space=self._unseen, _unseen=None)

    def for_simulation(self) -> GibbsModel:
        return super().for_simulation()._replace(_design=None, _ties=None, _gaps=None)

    def notes_on(self, draws: np.ndarray) -> tuple[str, ...]:
        return self.curves().remarks(self.parameter_names, self.prior, draws)

    def describe(self) -> Description:
        cost = costs.dense_sweep(len(self._space.data[0]), len(self._space.data), self._reach)
        batch = 32 if self._is_sparse or cost > 5e5 else int(np.clip(2 ** np.round(np.log2(1e6 / cost)), 128, 512))
        return Description(
            Family.SPARSE_NETWORK if self._is_sparse else Family.NETWORK,
            is_tractable=self._reach == Reach.NOTHING or self._pairs is not None,
            simulates_on_request=self._pairs is not None,
            is_exact=self._reach == Reach.NOTHING and not self._is_sparse,
            sweep_cost=cost,
            batch_size=batch,
            is_serial=self._is_sparse and runs_natively(self._statistics),
            num_origins=1 if self.has_fixed_ties() else 2 if self._is_sparse else 3,
            is_curved=bool(self.curves().decays.size),
            is_linear=not self.curves().decays.size,
            traits=("network",),
        )

    def __repr__(self) -> str:
        networks = (f"  network: {describe(network)}" for network in self._network.distinct())
        notes = (f"  warning: {note}" for note in self.notes())
        return "\n".join([super().__repr__(), *networks, *notes])

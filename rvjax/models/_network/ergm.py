"""The exponential random graph model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax.models._base import Budget
from rvjax.models._gibbs import GibbsModel, Simulator
from rvjax.models._network.bitgraph import Graphs, pack
from rvjax.models._network.dense import DenseGraphs
from rvjax.models._network.formula import parse
from rvjax.models._network.network import as_network
from rvjax.models._network.terms import Term
from rvjax.priors import Normal


class ERGM(GibbsModel):
    """An exponential random graph model, with statnet's terms.

    Args:
        graph: The network.
        formula: The terms, such as "edges + kstar(2)".
        prior: Normal(0, 5) by default.
    """

    static = ("_terms",)

    def __init__(self, graph: Any, formula: str, *, prior: Any = None) -> None:
        self._rows, self._terms = pack(as_network(graph).adjacency), parse(formula)
        self.observed_statistics = np.asarray(_observe(self._rows, tuple(self._terms)), float)
        super().__init__([term.label for term in self._terms], Normal(0, 5) if prior is None else prior)

    def _rough_log_likelihood(self, theta: jax.Array) -> jax.Array:
        dyads = Graphs(self._rows[..., None], theta.dtype).dyads()
        logit = sum(theta[k] * term.change(dyads) for k, term in enumerate(self._terms))
        return jax.nn.log_sigmoid(jnp.where(dyads.tie, logit, -logit)).sum()

    def _simulator(self, key: jax.Array, thetas: jax.Array) -> Simulator:
        return DenseGraphs(key, self._rows, self._terms, thetas)

    def _num_origins(self) -> int:
        return 3

    def _budget(self) -> Budget:
        return Budget(num_chains=128, num_draws=400, num_simulations=2)


def _statistics(rows: jax.Array, terms: tuple[Term, ...]) -> jax.Array:
    return jnp.concatenate([term.statistic(Graphs(rows[..., None], jnp.result_type(float))) for term in terms])


_observe = jax.jit(_statistics, static_argnums=1)

"""Posterior-predictive checks of a network model."""

import dataclasses
from typing import Any

import jax
import numpy as np

from rvjax._networks.terms import design
from rvjax._networks.terms.statistics import Curved
from rvjax.models._composite.hierarchical import Hierarchical
from rvjax.models._ergm.ergm import ERGM
from rvjax.models._items.network import ItemNetwork
from rvjax.models._picking import read_posterior
from rvjax.networks._responses import check_responses
from rvjax.networks._simulation import adjacencies, choose_thetas, pick

MODEL = "model statistics"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class GoodnessOfFit:
    """Counts in the data and in networks simulated from the posterior.

    Both mappings have "degree" (or "in-degree" and "out-degree"), "shared partners" of ties, and
    "geodesic distance". Entry k counts the nodes, ties or pairs with value k; the last geodesic entry
    counts the pairs with no path. They also have the "model statistics", with any estimated decay at its posterior
    mean. Missing dyads count as empty on both sides.

    Attributes:
        observed: A vector of counts for each.
        simulated: An array (networks, values) for each.
        statistic_names: A label for each of the model statistics.
        warnings: Those of the posterior draws.
    """

    observed: dict[str, np.ndarray]
    simulated: dict[str, np.ndarray]
    statistic_names: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def p_values(self) -> dict[str, np.ndarray]:
        """Two-sided predictive tail probabilities of each observed count."""
        tails = {
            name: np.minimum((rows <= self.observed[name]).mean(0), (rows >= self.observed[name]).mean(0))
            for name, rows in self.simulated.items()
        }
        return {name: np.minimum(2 * tail, 1) for name, tail in tails.items()}

    def __repr__(self) -> str:
        lines = []
        for name, p in self.p_values().items():
            outside = [self.statistic_names[k] if name == MODEL else k for k in np.flatnonzero(p < 0.05).tolist()]
            lines.append(f"{name}: outside the 95% range at {outside}" if outside else f"{name}: within the 95% range")
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])


def _distributions(adjacency: np.ndarray, directed: bool) -> dict[str, np.ndarray]:
    from scipy import sparse
    from scipy.sparse import csgraph

    size = len(adjacency)
    ties = sparse.csr_array(adjacency.astype(np.int32))
    pairs = ~np.eye(size, dtype=bool) if directed else np.triu(np.ones((size, size), bool), 1)
    sent, received = adjacency.sum(1), adjacency.sum(0)
    values = {"in-degree": received, "out-degree": sent} if directed else {"degree": sent}
    values["shared partners"] = (ties @ ties).toarray()[adjacency & pairs]
    counts = {name: np.bincount(x, minlength=size) for name, x in values.items()}
    distances = csgraph.shortest_path(ties, directed=directed, unweighted=True)[pairs]
    return counts | {"geodesic distance": np.bincount(np.minimum(distances, size).astype(int), minlength=size + 1)}


def goodness_of_fit(
    key: jax.Array, model: ERGM | Hierarchical | ItemNetwork, draws: Any, *, num_networks: int = 200, group: Any = None
) -> Any:
    """Compares the data with one network simulated at each of `num_networks` posterior draws.

    It gives a `GoodnessOfFit`. For an item network it simulates everyone's answers, and gives a `ResponseFit`.

    Args:
        key: A JAX key.
        model: The fitted `ERGM`, `Hierarchical` model of them, `IsingNetwork` or `OrdinalNetwork`.
        draws: The result of `estimate` or `sample`, or an array with parameters on its last axis.
        num_networks: How many networks to simulate.
        group: For a `Hierarchical` model, the label of the network to check.
    """
    if isinstance(model, ItemNetwork):
        if group is not None:
            raise ValueError("An item network's check covers all its groups, so leave out group=.")
        posterior = read_posterior(model, draws)
        run_key, thetas = pick(key, posterior, num_networks)
        return check_responses(run_key, model, thetas, posterior.trouble.texts)
    model, run_key, thetas, trouble = choose_thetas(key, model, draws, group, num_networks, "goodness_of_fit")
    network = model.network()
    decays = iter(thetas.mean(0)[model.curves().decays].tolist())
    seen = True if network.missing is None else ~network.missing
    statistics = tuple(x.at(next(decays)) if isinstance(x, Curved) else x for x in model.curves().statistics)

    def summarise(ties: np.ndarray) -> dict[str, np.ndarray]:
        return _distributions(ties, network.directed) | {MODEL: design.totals(statistics, ties, network.directed)}

    simulated = [summarise(ties & seen) for ties in adjacencies(run_key, model, thetas)]
    stacked = {name: np.stack([x[name] for x in simulated]) for name in simulated[0]}
    names = tuple(x.label for x in statistics)
    return GoodnessOfFit(summarise(network.adjacency), stacked, names, trouble.texts)

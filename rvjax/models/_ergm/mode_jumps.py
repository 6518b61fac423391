"""Metropolis moves that cross between a sparse mode and a near-complete one.

Single ties cannot: the graphs in between are far less likely than either. Leaving the second mode
out biases the posterior wherever that mode takes over.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.pytree import Array
from rvjax._networks.terms.bitgraph import OUT, Dyads, Graphs, Rows, unpack
from rvjax._networks.terms.statistics import Covariate
from rvjax.models._ergm.state import Energy, GraphSimulator


def _accept(simulator: GraphSimulator, stream: jax.Array, log_ratio: jax.Array, new: Rows, old: Rows) -> Rows:
    accepted = jnp.log(random.uniform(simulator.key, stream, log_ratio.shape, simulator.dtype)) < log_ratio
    return tuple(jnp.where(accepted[None, None], *pair) for pair in zip(new, old, strict=True))


def try_complement(simulator: GraphSimulator, energy: Energy, rows: Rows, stream: jax.Array) -> Rows:
    """Flips every free dyad. In degree models the two modes nearly mirror each other."""
    flipped = tuple(side ^ free[..., None] for side, free in zip(rows, simulator.space.free, strict=True))
    new, old = Graphs(flipped, simulator.dtype), Graphs(rows, simulator.dtype)
    gain = energy.weigh([term.total(new) - term.total(old) for term in energy.terms])
    return _accept(simulator, stream, gain, flipped, rows)


class FreshGraphs:
    """Proposes independent ties, with the dependent terms frozen at their level in one of the two modes."""

    def __init__(self, simulator: GraphSimulator, energy: Energy) -> None:
        self.simulator = simulator
        self.energy = energy
        self.dependent = np.flatnonzero([not isinstance(term, Covariate) for term in energy.terms])
        typical_changes = simulator.space.typical_changes[:, simulator.kept[self.dependent]]
        self.shifts = typical_changes @ energy.coefficients[self.dependent]
        nodes = jnp.arange(simulator.size, dtype=jnp.int32)
        logits = self._covariates(nodes[:, None, None], nodes[None, :, None])[None] + self.shifts[:, None, None]
        free = unpack(simulator.space.free[OUT], simulator.size)[None, :, :, None]
        self.log_constants = jnp.where(free, jax.nn.softplus(logits), 0).sum((1, 2)) / simulator.repeats

    def _covariates(self, tails: Array, heads: Array) -> jax.Array:
        nothing = jnp.zeros((1,) * tails.ndim, self.simulator.dtype)
        values = [term.value(tails, heads) if isinstance(term, Covariate) else nothing for term in self.energy.terms]
        return self.energy.weigh([value.astype(nothing.dtype) for value in values])

    def _log_weight(self, rows: Rows) -> jax.Array:
        """Log target over proposal. The covariates are in both, and cancel."""
        graphs = Graphs(rows, self.simulator.dtype)
        ties = self.simulator.count_free_ties(rows)
        dependent = sum(self.energy.coefficients[k] * self.energy.terms[k].total(graphs) for k in self.dependent)
        return dependent - jnp.logaddexp(*(self.shifts * ties[None] - self.log_constants))

    def try_one(self, rows: Rows, stream: jax.Array, redraw: Callable[[Callable[[Dyads], jax.Array]], Rows]) -> Rows:
        """`redraw(logit)` draws every free dyad anew."""
        simulator = self.simulator
        coin = random.uniform(simulator.key, stream + 1, (simulator.lanes,), simulator.dtype)
        shift = jnp.where(coin < 0.5, self.shifts[0], self.shifts[1])
        fresh = redraw(lambda dyads: self._covariates(dyads.tails, dyads.heads) + shift[None])
        return _accept(simulator, stream, self._log_weight(fresh) - self._log_weight(rows), fresh, rows)

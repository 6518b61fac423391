"""The size of a default run on one CPU device, from what a model says of itself.

In each table the first row that fits the model is used, and the last row fits any.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from rvjax._pilot.tuning import Pilot
from rvjax.models._base import Description, Family

# From here the exchange algorithm loses even on small data: later if simulations are exact, with no burn-in to lose.
_MANY_PARAMETERS, _MANY_IF_EXACT = 6, 10
_MANY_IF_TRACTABLE = 14  # from here gradients pay for their longer compilation
_MOST_DRAWS = 20_480  # beyond these, only what the fit of the controls needs
# The posterior of a decay rises steeply on its upper side, so steps are smaller and more of them are needed.
_CURVED_STEP_FACTOR, _CURVED_DRAWS = 0.55, 1.5
_LARGE_BATCH = 64  # a user's own model with batches this small has some 4,000 variables or more
_ANY, _NETWORKS = (), (Family.NETWORK, Family.SPARSE_NETWORK)


class Sizes(NamedTuple):
    suits: str  # in words, the models that get these sizes
    num_chains: int
    num_draws: int
    num_simulations: int
    thin: int = 1
    num_warmup: int | None = None  # by default it grows with the parameters
    # The fewest chains worth a core of their own. By default all: a small model's step is mostly overhead, which
    # each group would repeat.
    group_size: int | None = None


class _Limits(NamedTuple):
    # Nanoseconds for a sweep, beyond which a run is made so small that its error bar leaves room for short simulations.
    costly_from: float = np.inf
    max_sweeps: int = 1024  # the longest burn-in to choose
    marginal_noise: float = 0.24  # the share of a parameter's variance that one Langevin score should leave


_LIMITS: dict[Family | None, _Limits] = {
    Family.LATTICE: _Limits(2e3, 2048, 0.12),  # its sweeps cost little and do little, and it may be near a transition
    Family.NETWORK: _Limits(3e4, 512),
    Family.SPARSE_NETWORK: _Limits(0, 512, 0.16),  # it has few draws
    Family.ITEMS: _Limits(0),
}


def _limits(facts: Description) -> _Limits:
    return _LIMITS.get(facts.family, _Limits())


def is_costly(facts: Description) -> bool:
    return not facts.is_tractable and facts.sweep_cost > _limits(facts).costly_from


class _Run(NamedTuple):
    """A kind of run whose sampler has an accept step."""

    suits: str
    families: tuple[Family, ...]
    when: Callable[[Description], bool] | None
    num_chains: int
    num_draws: int
    num_simulations: int
    thin_every: int | None = None  # so many parameters add one to the thinning
    warmup: tuple[int, int] | None = None  # steps, and more for each parameter
    group_size: int | None = None


class _LangevinRun(NamedTuple):
    suits: str
    families: tuple[Family, ...]
    when: Callable[[Description], bool] | None
    cheapness: Callable[[Description], float]  # the factor on the usual draws
    num_chains: int | None = None  # by default this and the next follow from the model's batch size
    group_size: int | None = None


# fmt: off
_RUNS = (
    # An exact likelihood makes draws cheap. Where K is above 1, it serves a call that asks for simulated scores.
    _Run("the forward algorithm", (Family.FILTER,),
         lambda facts: facts.is_tractable, 64, 400, 16, 2, group_size=32),
    _Run("a network whose pairs are independent", _NETWORKS,
         lambda facts: facts.is_tractable and facts.simulates_on_request, 16, 500, 16, 2),
    _Run("items whose answers can be enumerated", _ANY,
         lambda facts: facts.is_tractable and facts.simulates_on_request, 16, 500, 16, 2),
    _Run("a network whose ties are independent", _NETWORKS, lambda facts: facts.is_tractable, 16, 500, 16, 8),
    _Run("a likelihood that can be evaluated", _ANY, lambda facts: facts.is_tractable, 16, 1000, 1, 4),
    # Costly simulations get few draws, far apart. Chains that gain nothing from advancing together take a core each.
    _Run("answers that are simulated", (Family.ITEMS,), None, 32, 100, 2, 2),
    _Run("a network that is costly to simulate", _NETWORKS,
         lambda facts: is_costly(facts) and facts.is_serial, 16, 40, 1, 1, (0, 16), 1),
    _Run("a network that is costly to simulate", _NETWORKS, is_costly, 16, 40, 1, 1, (0, 16), 8),
    # Perfect simulations have no burn-in, so more of them pay.
    _Run("a lattice with perfect simulations", (Family.LATTICE,),
         lambda facts: facts.is_exact, 32, 150, 8, warmup=(60, 0)),
    _Run("a lattice that is costly to simulate", (Family.LATTICE,), is_costly, 32, 40, 1, 1, (20, 15)),
    # The cheapest simulations get many chains, which vectorise.
    _Run("a small network", _NETWORKS, lambda facts: facts.sweep_cost <= 3e3, 128, 200, 2, 2),
    _Run("a small network", _NETWORKS, None, 32, 200, 2, 2),
    _Run("a small lattice", (Family.LATTICE,), lambda facts: facts.sweep_cost < 200, 64, 300, 2, 2),
    _Run("a small lattice", (Family.LATTICE,), None, 32, 300, 2, 2),
    # Small batches mean many latent variables, whose chains are worth splitting between cores.
    _Run("a particle filter", (Family.FILTER,), lambda facts: facts.batch_size <= 16, 16, 400, 1, 2, group_size=4),
    _Run("a particle filter", (Family.FILTER,), None, 16, 400, 1, 2),
    _Run("latent variables in independent groups", (Family.LATENT_GROUPS,),
         lambda facts: facts.batch_size <= 128, 16, 500, 16, 6, group_size=4),
    _Run("latent variables in independent groups", (Family.LATENT_GROUPS,), None, 16, 500, 16, 6),
    # Its pilot has found the posterior, and its scores leave little to average.
    _Run("a guided particle filter", (Family.GUIDED_FILTER,), None, 32, 120, 1, 3, (40, 10), 16),
    # An exact simulation takes one sweep, so many cost little.
    _Run("simulations in closed form", (Family.CLOSED_FORM,), None, 32, 1000, 128),
    _Run("a simulator of unknown cost", _ANY, lambda facts: facts.is_exact, 16, 1000, 32),
    _Run("a simulator of unknown cost", _ANY, None, 16, 1000, 2),
)
# fmt: on
_LANGEVIN_RUNS = (
    # Its sweeps cost the most, so it gets the fewest chains and draws.
    _LangevinRun("a sparse network", (Family.SPARSE_NETWORK,), lambda facts: facts.is_serial, lambda _: 0.5, 8, 1),
    _LangevinRun("a sparse network", (Family.SPARSE_NETWORK,), None, lambda _: 0.5, 8, 4),
    # 32 replicas of a lattice fill a word, or a few vectors, and 16 of an Ising network fill a vector.
    _LangevinRun("a lattice", (Family.LATTICE,), None, lambda facts: max(1, 1e3 / facts.sweep_cost), 64, 32),
    _LangevinRun("an Ising network", (Family.ITEMS,), None, lambda facts: max(1, 1.5e4 / facts.sweep_cost), 32, 16),
    _LangevinRun("a network", (Family.NETWORK,), None, lambda facts: 1e5 / facts.sweep_cost),
    # Its batch size is the only sign of its cost.
    _LangevinRun("a simulator of unknown cost", _ANY, None, lambda facts: facts.batch_size / 64),
)
Row = TypeVar("Row", _Run, _LangevinRun)


def _first_fitting(table: Sequence[Row], facts: Description) -> Row:
    of_family = (row for row in table if not row.families or facts.family in row.families)
    return next(row for row in of_family if row.when is None or row.when(facts))


def count_groups(num_chains: int, usual: Sizes) -> int:
    """The most groups of one size that are each worth a core."""
    most = max(1, num_chains // (usual.group_size or usual.num_chains))
    return next(count for count in range(most, 0, -1) if num_chains % count == 0)


def default_sizes(facts: Description, size: int) -> Sizes:
    """For `size` parameters."""
    row = _first_fitting(_RUNS, facts)
    thin = 1 if row.thin_every is None else 1 + size // row.thin_every
    warmup = None if row.warmup is None else row.warmup[0] + row.warmup[1] * size
    return Sizes(row.suits, row.num_chains, row.num_draws, row.num_simulations, thin, warmup, row.group_size)


def prefers_langevin(facts: Description, size: int) -> bool:
    """For a Gibbs random field. The exchange algorithm wins where simulations are cheap and parameters few."""
    if facts.is_tractable or facts.is_exact:
        return not facts.is_tractable and size >= _MANY_IF_EXACT
    return size >= _MANY_PARAMETERS or is_costly(facts) or (facts.family is None and facts.batch_size <= _LARGE_BATCH)


def prefers_hamiltonian(facts: Description, size: int) -> bool:
    """A built-in family's likelihood is nearly log-concave, which a user's own need not be."""
    return facts.is_tractable and facts.family is not None and size >= _MANY_IF_TRACTABLE


def hamiltonian_sizes(facts: Description, size: int) -> Sizes:
    return Sizes("Hamiltonian steps on an exact likelihood", 16, max(400, 2 * size), 1, 1, 100 + size, 8)


def langevin_sizes(facts: Description, size: int) -> Sizes:
    """Each draw is worth a few independent simulations, so a thousand give an mcse near 0.015 sd.

    Cheap simulations get up to eight times the draws.
    """
    row = _first_fitting(_LANGEVIN_RUNS, facts)
    group = row.group_size or int(np.clip(2 ** int(np.log2(facts.batch_size / 4)), 1, 32))
    chains = row.num_chains or int(np.clip(4 * group, 8, 64))
    cheapness = max(row.cheapness(facts), _CURVED_DRAWS if facts.is_curved else 0.5)
    draws = int(max(2048, min(64 * size, _MOST_DRAWS), 16 * size) * min(cheapness, max(1, 8 * 32 / max(size, 32))))
    warmup = max(12, -(-max(192, 8 * size) // chains))
    return Sizes(f"Langevin steps on {row.suits}", chains, -(-draws // chains), 1, 1, warmup, group)


def first_step_factor(facts: Description) -> float:
    """The factor on the usual Langevin step size, before warm-up has met any divergence."""
    return _CURVED_STEP_FACTOR if facts.is_curved else 1.0


def marginal_noise(facts: Description) -> float:
    return (_Limits() if facts.is_exact else _limits(facts)).marginal_noise


def pilot(facts: Description, num_simulations: int, decades: float, max_bias: float) -> Pilot:
    rules = (num_simulations, decades, _limits(facts).max_sweeps, max_bias)
    if is_costly(facts):  # a small pilot can miss the slow tail of the posterior, so it runs twice
        return Pilot(*rules, num_thetas=8, num_replicas=8, num_repeats=2, level=0.25)
    thetas, replicas = int(np.clip(facts.batch_size // 4, 8, 32)), int(np.clip(facts.batch_size // 8, 8, 64))
    return Pilot(*rules, thetas, replicas, num_repeats=1, level=0.1)

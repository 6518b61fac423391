"""The size of a default run on one CPU device, from what a model says of itself."""

from typing import NamedTuple

import numpy as np

from rvjax._pilot.tuning import Pilot
from rvjax.models._base import Description

# Nanoseconds for a sweep, beyond which a run is made so small that its error bar leaves room for short simulations.
_COSTLY_FROM = {"lattice": 2e3, "network": 3e4, "sparse network": 0, "items": 0}
# The longest burn-in to choose. A lattice's sweep costs less than a network's, and does less.
_MAX_SWEEPS, _USUAL_MAX_SWEEPS = {"lattice": 2048, "network": 512, "sparse network": 512}, 1024
# From here the exchange algorithm loses even on small data: later if simulations are exact, with no burn-in to lose.
_MANY_PARAMETERS, _MANY_IF_EXACT = 6, 10
_MANY_IF_TRACTABLE = 14  # from here gradients pay for their longer compilation
_MOST_DRAWS = 20_480  # beyond these, only what the fit of the controls needs
# The posterior of a decay rises steeply on its upper side, so steps are smaller and more of them are needed.
_CURVED_STEP_FACTOR, _CURVED_DRAWS = 0.55, 1.5
_LARGE_BATCH = 64  # a user's own model with batches this small has some 4,000 variables or more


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


def count_groups(num_chains: int, usual: Sizes) -> int:
    """The most groups of one size that are each worth a core."""
    most = max(1, num_chains // (usual.group_size or usual.num_chains))
    return next(count for count in range(most, 0, -1) if num_chains % count == 0)


def _split_if(is_large: bool) -> int | None:
    return 4 if is_large else None


def is_costly(facts: Description) -> bool:
    return not facts.is_tractable and facts.sweep_cost > _COSTLY_FROM.get(facts.family, np.inf)


def default_sizes(facts: Description, size: int) -> Sizes:
    """For `size` parameters. Cheap simulations get many chains, which vectorise; more parameters get more thinning."""
    family, is_network = facts.family, facts.family.endswith("network")
    if facts.is_tractable and family == "filter":
        return Sizes("the forward algorithm", 64, 400, 16, 1 + size // 2, group_size=32)
    if facts.is_tractable and facts.simulates_on_request:
        suits = "a network whose pairs are independent" if is_network else "items whose answers can be enumerated"
        return Sizes(suits, 16, 500, 16, 1 + size // 2)
    if facts.is_tractable and is_network:
        return Sizes("a network whose ties are independent", 16, 500, 16, 1 + size // 8)
    if facts.is_tractable:
        return Sizes("a likelihood that can be evaluated", 16, 1000, 1, 1 + size // 4)
    if family == "items":
        return Sizes("answers that are simulated", 32, 100, 2, 1 + size // 2)
    if is_network and is_costly(facts):
        group_size = 1 if facts.is_serial else 8
        return Sizes("a network that is costly to simulate", 16, 40, 1, 1 + size, 16 * size, group_size)
    if is_network:
        return Sizes("a small network", 32 if facts.sweep_cost > 3e3 else 128, 200, 2, 1 + size // 2)
    if family == "lattice" and facts.is_exact:
        return Sizes("a lattice with perfect simulations", 32, 150, 8, num_warmup=60)
    if family == "lattice" and is_costly(facts):
        return Sizes("a lattice that is costly to simulate", 32, 40, 1, 1 + size, 20 + 15 * size)
    if family == "lattice":
        return Sizes("a small lattice", 64 if facts.sweep_cost < 200 else 32, 300, 2, 1 + size // 2)
    if family == "filter":
        return Sizes("a particle filter", 16, 400, 1, 1 + size // 2, group_size=_split_if(facts.batch_size <= 16))
    if family == "guided filter":  # its pilot has found the posterior, and its scores leave little to average
        return Sizes("a guided particle filter", 32, 120, 1, 1 + size // 3, 40 + 10 * size, 16)
    if family == "latent groups":
        split = _split_if(facts.batch_size <= 128)
        return Sizes("latent variables in independent groups", 16, 500, 16, 1 + size // 6, group_size=split)
    if family == "closed form":
        return Sizes("simulations in closed form", 32, 1000, 128)
    return Sizes("a simulator of unknown cost", 16, 1000, 32 if facts.is_exact else 2)


def prefers_langevin(facts: Description, size: int) -> bool:
    """For a Gibbs random field. The exchange algorithm wins where simulations are cheap and parameters few."""
    if facts.is_tractable or facts.is_exact:
        return not facts.is_tractable and size >= _MANY_IF_EXACT
    return size >= _MANY_PARAMETERS or is_costly(facts) or (not facts.family and facts.batch_size <= _LARGE_BATCH)


def prefers_hamiltonian(facts: Description, size: int) -> bool:
    """A built-in family's likelihood is nearly log-concave, which a user's own need not be."""
    return facts.is_tractable and bool(facts.family) and size >= _MANY_IF_TRACTABLE


def hamiltonian_sizes(facts: Description, size: int) -> Sizes:
    return Sizes("Hamiltonian steps on an exact likelihood", 16, max(400, 2 * size), 1, 1, 100 + size, 8)


def langevin_sizes(facts: Description, size: int) -> Sizes:
    """Each draw is worth a few independent simulations, so a thousand give an mcse near 0.015 sd.

    Cheap simulations get up to eight times the draws.
    """
    if facts.family == "sparse network":
        suits, chains, group, cheapness = "a sparse network", 8, 1 if facts.is_serial else 4, 0.5
    elif facts.family == "lattice":  # 32 replicas fill a word, or a few vectors
        suits, chains, group, cheapness = "a lattice", 64, 32, max(1, 1e3 / facts.sweep_cost)
    elif facts.family == "items":  # 16 replicas fill a vector
        suits, chains, group, cheapness = "an Ising network", 32, 16, max(1, 1.5e4 / facts.sweep_cost)
    else:
        is_network, group = facts.family == "network", int(np.clip(2 ** int(np.log2(facts.batch_size / 4)), 1, 32))
        suits, chains = "a network" if is_network else "a simulator of unknown cost", int(np.clip(4 * group, 8, 64))
        cheapness = 1e5 / facts.sweep_cost if is_network else facts.batch_size / 64
    cheapness = max(cheapness, _CURVED_DRAWS) if facts.is_curved else cheapness
    draws = int(
        max(2048, min(64 * size, _MOST_DRAWS), 16 * size) * np.clip(cheapness, 0.5, max(1, 8 * 32 / max(size, 32)))
    )
    warmup = max(12, -(-max(192, 8 * size) // chains))
    return Sizes(f"Langevin steps on {suits}", chains, -(-draws // chains), 1, 1, warmup, group)


def first_step_factor(facts: Description) -> float:
    """The factor on the usual Langevin step size, before warm-up has met any divergence."""
    return _CURVED_STEP_FACTOR if facts.is_curved else 1.0


def marginal_noise(facts: Description) -> float:
    """The share of a parameter's variance that one Langevin score should leave.

    A lattice may be near a transition, and a sparse network has few draws.
    """
    return 0.24 if facts.is_exact else {"lattice": 0.12, "sparse network": 0.16}.get(facts.family, 0.24)


def pilot(facts: Description, num_simulations: int, decades: float, max_bias: float) -> Pilot:
    rules = (num_simulations, decades, _MAX_SWEEPS.get(facts.family, _USUAL_MAX_SWEEPS), max_bias)
    if is_costly(facts):  # a small pilot can miss the slow tail of the posterior, so it runs twice
        return Pilot(*rules, num_thetas=8, num_replicas=8, num_repeats=2, level=0.25)
    thetas, replicas = int(np.clip(facts.batch_size // 4, 8, 32)), int(np.clip(facts.batch_size // 8, 8, 64))
    return Pilot(*rules, thetas, replicas, num_repeats=1, level=0.1)

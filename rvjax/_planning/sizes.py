"""The size of a default run on one CPU device, from what a model says of itself.

Each row of a table says whether it fits the model. The first that does is used, and the last fits any.
"""

import enum
from typing import NamedTuple

import numpy as np

from rvjax._pilot.tuning import Pilot
from rvjax.models._base import Description, Family

# From here the exchange algorithm loses even on small data: later if simulations are exact, with no burn-in to lose.
_MANY_PARAMETERS, _MANY_IF_EXACT = 6, 10
_MANY_IF_BRIEF = 4  # on a network, where a brief run's cost is that of its effective draws
_MANY_IF_TRACTABLE = 14  # from here gradients pay for their longer compilation
_MOST_DRAWS = 20_480  # beyond these, only what the fit of the controls needs
# The posterior of a decay rises steeply on its upper side, so steps are smaller and more of them are needed.
_CURVED_STEP_FACTOR, _CURVED_DRAWS = 0.55, 1.5
_FEW_NUMBERS = 4096
_SELECTION_COST = 8e4  # nanoseconds: a draw gets as many steps as there are sweeps in this time
_LARGE_BATCH = 64  # a user's own model with batches this small has some 4,000 variables or more


DEFAULT_PRECISION = 0.003  # in posterior sds, at which a default run stops early
_BRIEF_FROM = 0.01  # from this precision, the draws that an interval needs usually give the mean too
_BRIEF_DRAWS, _BRIEF_CHAINS = 1024, 32  # in all, and at most
_FEW_PARAMETERS = 8  # with more, the control needs all of the usual draws
_SHORT_SHARE, _FEWEST_SHORT = 4, 50  # a short run begins with a quarter of the draws, but so many in each chain


class Length(enum.StrEnum):
    """Of a run's first batch. Checkpoints hold these words."""

    BRIEF = "brief"  # with fewer chains, less warm-up and a quadratic control too
    SHORT = "short"
    FULL = "full"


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


def _runs(facts: Description, size: int) -> list[tuple[bool, Sizes]]:
    """For samplers with an accept step. More parameters get more thinning."""
    family, tractable, costly = facts.family, facts.is_tractable, is_costly(facts)
    network = family in (Family.NETWORK, Family.SPARSE_NETWORK)
    lattice = family == Family.LATTICE
    can_simulate = tractable and facts.simulates_on_request
    thin = 1 + size // 2
    # Chains that gain nothing from advancing together take a core each.
    network_group = 1 if facts.is_serial else 8
    # Small batches mean many latent variables, whose chains are worth splitting between cores.
    latent_group = 4 if facts.batch_size <= (16 if family == Family.FILTER else 128) else None
    return [
        # An exact likelihood makes draws cheap. Where K is above 1, it serves a call that asks for simulated scores.
        (tractable and family == Family.FILTER, Sizes("the forward algorithm", 64, 400, 16, thin, group_size=32)),
        (can_simulate and network, Sizes("a network whose pairs are independent", 16, 500, 16, thin)),
        (can_simulate, Sizes("items whose answers can be enumerated", 16, 500, 16, thin)),
        (tractable and network, Sizes("a network whose ties are independent", 16, 500, 16, 1 + size // 8)),
        (tractable, Sizes("a likelihood that can be evaluated", 16, 1000, 1, 1 + size // 4)),
        # Perfect simulations have no burn-in, so more of them pay.
        (lattice and facts.is_exact, Sizes("a lattice with perfect simulations", 32, 150, 8, num_warmup=60)),
        # Costly simulations get few draws, far apart.
        (family == Family.ITEMS, Sizes("answers that are simulated", 32, 100, 2, thin)),
        (
            network and costly,
            Sizes("a network that is costly to simulate", 16, 40, 1, 1 + size, 16 * size, network_group),
        ),
        (lattice and costly, Sizes("a lattice that is costly to simulate", 32, 40, 1, 1 + size, 20 + 15 * size)),
        # The cheapest simulations get many chains, which vectorise.
        (network, Sizes("a small network", 128 if facts.sweep_cost <= 3e3 else 32, 200, 2, thin)),
        (lattice, Sizes("a small lattice", 64 if facts.sweep_cost < 200 else 32, 300, 2, thin)),
        (family == Family.FILTER, Sizes("a particle filter", 16, 400, 1, thin, group_size=latent_group)),
        (
            family == Family.LATENT_GROUPS,
            Sizes("latent variables in independent groups", 16, 500, 16, 1 + size // 6, group_size=latent_group),
        ),
        # Its pilot has found the posterior, and its scores leave little to average.
        (
            family == Family.GUIDED_FILTER,
            Sizes("a guided particle filter", 32, 120, 1, 1 + size // 3, 40 + 10 * size, 16),
        ),
        # An exact simulation takes one sweep, so many cost little.
        (family == Family.CLOSED_FORM, Sizes("simulations in closed form", 32, 1000, 128)),
        (True, Sizes("a simulator of unknown cost", 16, 1000, 32 if facts.is_exact else 2)),
    ]


def _langevin_runs(facts: Description) -> list[tuple[bool, str, int, int, float]]:
    """With the models in words, the chains, the size of their groups, and the factor on the usual draws."""
    family, cost = facts.family, max(facts.sweep_cost, 1)
    group = int(np.clip(2 ** int(np.log2(facts.batch_size / 4)), 1, 32))
    chains = int(np.clip(4 * group, 8, 64))
    return [
        # Its sweeps cost the most, so it gets the fewest chains and draws.
        (family == Family.SPARSE_NETWORK, "a sparse network", 8, 1 if facts.is_serial else 4, 0.5),
        # 32 replicas of a lattice fill a word, or a few vectors, and 16 of an Ising network fill a vector.
        (family == Family.LATTICE, "a lattice", 64, 32, max(1, 1e3 / cost)),
        (family == Family.ITEMS, "a network of items", 32, 16, max(1, 1.5e4 / cost)),
        (family == Family.NETWORK, "a network", chains, group, 1e5 / cost),
        # Its batch size is the only sign of its cost.
        (True, "a simulator of unknown cost", chains, group, facts.batch_size / 64),
    ]


def count_groups(num_chains: int, usual: Sizes) -> int:
    """The most groups of one size that are each worth a core."""
    most = max(1, num_chains // (usual.group_size or usual.num_chains))
    return next(count for count in range(most, 0, -1) if num_chains % count == 0)


def default_sizes(facts: Description, size: int) -> Sizes:
    """For `size` parameters."""
    return next(sizes for fits, sizes in _runs(facts, size) if fits)


def length_for(precision: float, facts: Description, size: int) -> Length:
    """For an mcse of that share of the posterior sd."""
    if precision >= _BRIEF_FROM:
        return Length.BRIEF
    is_small = size <= _FEW_PARAMETERS and not is_costly(facts)
    return Length.SHORT if is_small and precision >= DEFAULT_PRECISION else Length.FULL


def short_draws(usual: int) -> int:
    return min(usual, max(usual // _SHORT_SHARE, _FEWEST_SHORT))


def brief_sizes(usual: Sizes, size: int) -> Sizes:
    """For samplers with an accept step, whose thinning is then measured."""
    chains, warmup = min(usual.num_chains, _BRIEF_CHAINS), 50 + 15 * size
    total = min(max(_BRIEF_DRAWS, 32 * size), usual.num_chains * usual.num_draws)
    return usual._replace(
        suits=f"a modest precision, for {usual.suits}",
        num_chains=chains,
        num_draws=-(-total // chains),
        num_warmup=min(warmup, usual.num_warmup or warmup),
        group_size=usual.group_size and min(usual.group_size, chains),
    )


def has_cheap_steps(facts: Description, num_numbers: int) -> bool:
    """Whether thousands take less time than compiling them does, for a model that holds so many numbers."""
    return (facts.is_tractable or facts.is_exact) and not is_costly(facts) and num_numbers <= _FEW_NUMBERS


def search_steps(size: int, num_steps: int, is_cheap: bool) -> int:
    """For one climb towards another mode, in a run of so many steps."""
    return 24 + 12 * size if is_cheap else int(np.clip(num_steps // 16, 12, 24 + 12 * size))


def prefers_langevin(facts: Description, size: int, is_brief: bool = False) -> bool:
    """For a Gibbs random field. The exchange algorithm wins where simulations are cheap and parameters few."""
    if facts.is_tractable or facts.is_exact:
        return not facts.is_tractable and size >= _MANY_IF_EXACT
    if is_brief and facts.family == Family.NETWORK and size >= _MANY_IF_BRIEF:
        return True
    return size >= _MANY_PARAMETERS or is_costly(facts) or (facts.family is None and facts.batch_size <= _LARGE_BATCH)


def prefers_hamiltonian(facts: Description, size: int) -> bool:
    """A built-in family's likelihood is nearly log-concave, which a user's own need not be."""
    return facts.is_tractable and facts.family is not None and size >= _MANY_IF_TRACTABLE


def hamiltonian_sizes(facts: Description, size: int) -> Sizes:
    return Sizes("Hamiltonian steps on an exact likelihood", 16, max(400, 2 * size), 1, 1, 100 + size, 8)


def selection_sizes(facts: Description, size: int, is_brief: bool = False) -> Sizes:
    """An indicator forgets its state in 5 to 10 steps, so 32,768 give an inclusion probability to about 0.005."""
    thin = 1 if is_brief else int(np.clip(_SELECTION_COST / facts.sweep_cost, 1, 4))
    draws = max(192 if is_brief else 256, size // 2)
    return Sizes("steps that select parameters", 32, draws, 1, thin, 120 if facts.is_tractable else 80, 16)


def langevin_sizes(facts: Description, size: int, is_brief: bool = False) -> Sizes:
    """Each draw is worth a few independent simulations, so a thousand give an mcse near 0.015 sd.

    Cheap simulations get up to eight times the draws, unless the run is to be brief.
    """
    if facts.has_spikes:
        return selection_sizes(facts, size, is_brief)
    _, suits, chains, group, cheapness = next(row for row in _langevin_runs(facts) if row[0])
    cheapness = max(min(cheapness, 1) if is_brief else cheapness, _CURVED_DRAWS if facts.is_curved else 0.5)
    draws = int(max(2048, min(64 * size, _MOST_DRAWS), 16 * size) * min(cheapness, max(1, 8 * 32 / max(size, 32))))
    warmup = max(12, -(-max(192, 8 * size) // chains))
    return Sizes(f"Langevin steps on {suits}", chains, -(-draws // chains), 1, 1, warmup, group)


def first_step_factor(facts: Description) -> float:
    """The factor on the usual Langevin step size, before warm-up has met any divergence."""
    return _CURVED_STEP_FACTOR if facts.is_curved else 1.0


def marginal_noise(facts: Description) -> float:
    return (_Limits() if facts.is_exact else _limits(facts)).marginal_noise


def pilot(facts: Description, num_simulations: int, decades: float, max_bias: float) -> Pilot:
    """Also for a brief run: a smaller one misses the slow tail near a critical point, and so biases the draws."""
    rules = (num_simulations, decades, _limits(facts).max_sweeps, max_bias)
    if is_costly(facts):  # a small pilot can miss the slow tail of the posterior, so it runs twice
        return Pilot(*rules, num_thetas=8, num_replicas=8, num_repeats=2, level=0.25)
    thetas, replicas = int(np.clip(facts.batch_size // 4, 8, 32)), int(np.clip(facts.batch_size // 8, 8, 64))
    return Pilot(*rules, thetas, replicas, num_repeats=1, level=0.1)

"""Networks simulated from a model, and the probabilities of their ties."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from rvjax._core import random
from rvjax._core.checks import as_count, check_memory
from rvjax._core.devices import map_on_cores
from rvjax._core.extras import require
from rvjax._core.messages import Findings, warn
from rvjax._core.provenance import resample
from rvjax._core.pytree import Array, float_dtype, full_precision
from rvjax._core.reports import SamplerReport, as_details
from rvjax._networks.terms import design
from rvjax._networks.writing import write
from rvjax._pilot.length import choose_length
from rvjax._planning import sizes
from rvjax.models._composite.hierarchical import Hierarchical
from rvjax.models._ergm.ergm import ERGM
from rvjax.models._ergm.state import GraphSimulator
from rvjax.models._gibbs import GibbsModel
from rvjax.models._picking import Posterior, Trouble, pass_on, read_posterior
from rvjax.priors import Flat

_DECADES = 3.0  # tenfold falls of the start's influence; a few hundred networks need fewer than an error bar does
_BLOCK, _BLOCKS_AT_ONCE = 8, 8


class Chosen(NamedTuple):
    model: ERGM
    key: Array  # to simulate with
    thetas: np.ndarray
    trouble: Trouble


def choose_thetas(key: jax.Array, model: ERGM | Hierarchical, draws: Any, group: Any, count: int, name: str) -> Chosen:
    """`count` draws, at random by any weights, of the model or of its `group`. The prior is not asked."""
    if isinstance(model, Hierarchical) != (group is not None):
        raise ValueError(
            f"{name} takes group= for a Hierarchical model, where it says which network, and for no other."
        )
    own, found = model.pick(draws, group) if isinstance(model, Hierarchical) else (model, None)
    if not isinstance(own, ERGM):
        raise TypeError(f"{name} needs an ERGM, not a {type(own).__name__}.")
    found = found or read_posterior(own._replace(prior=Flat()), draws)
    if (found.rows[:, own.curves().decays] < 0).any():
        raise ValueError("A decay must not be negative.")
    return Chosen(own, *pick(key, found, count), found.trouble)


def pick(key: jax.Array, posterior: Posterior, count: int) -> tuple[Array, np.ndarray]:
    """A key to simulate with, and so many of the draws. It passes on their warnings."""
    (choice_key, run_key), (rows, weights, trouble) = random.split(random.as_key(key), 2), posterior
    count = as_count("num_networks", count)
    pass_on(trouble)
    generator = np.random.default_rng(choice_key)
    if weights is not None:
        rows = resample(rows, weights, count, generator.random())
    return run_key, np.asarray(rows)[np.resize(generator.permutation(len(rows)), count)]


@jax.jit
@full_precision
def _simulate(key: jax.Array, model: ERGM, thetas: jax.Array, num_sweeps: jax.Array) -> jax.Array:
    simulator, state = model.run(key, thetas, num_sweeps)
    assert isinstance(simulator, GraphSimulator)
    return simulator.adjacency(state)


def _count_sweeps(key: Array, model: GibbsModel, thetas: np.ndarray) -> int:
    pilot = sizes.pilot(model.describe()._replace(is_tractable=False), 1, _DECADES, max_bias=0)
    tuning = choose_length(key, model, thetas, None, pilot, SamplerReport)
    found = tuning.report or SamplerReport()
    warn(int(tuning.status), Findings(as_details(found), ("simulate", "network")))
    # The pilot cuts a degenerate model's simulations short, but these are wanted wherever they lead.
    return max(int(tuning.length), int(min(_DECADES * (found.sampler_memory or 0), pilot.max_sweeps)))


def adjacencies(key: Array, model: ERGM, thetas: np.ndarray, num_sweeps: int | None = None) -> Iterator[np.ndarray]:
    """An independent network for each row of `thetas`."""
    return in_blocks(_simulate, key, model, thetas, num_sweeps)


def in_blocks(
    simulate: Callable[..., jax.Array], key: Array, model: GibbsModel, thetas: np.ndarray, num_sweeps: int | None = None
) -> Iterator[np.ndarray]:
    """The rows of `simulate(key, model, thetas, num_sweeps)`, a few blocks at a time."""
    sweeps = _count_sweeps(key, model, thetas) if num_sweeps is None else as_count("num_sweeps", num_sweeps)
    blocks = np.pad(thetas, ((0, -len(thetas) % _BLOCK), (0, 0)), "edge").reshape(-1, _BLOCK, thetas.shape[1])
    keys = random.split(random.fold_in(key, 2**31), len(blocks))
    for first in range(0, len(blocks), _BLOCKS_AT_ONCE):
        numbers = range(first, min(first + _BLOCKS_AT_ONCE, len(blocks)))
        found = map_on_cores(lambda k: simulate(keys[k], model, blocks[k], np.int32(sweeps)), numbers)
        yield from np.concatenate(found)[: len(thetas) - first * _BLOCK]


def simulate(
    key: jax.Array,
    model: ERGM | Hierarchical,
    draws: Any,
    *,
    num_networks: int = 1,
    num_sweeps: int | None = None,
    group: Any = None,
) -> list[Any]:
    """A list of independent networks, each of the type that the model was given, and under its constraints.

    Args:
        key: A JAX key.
        model: An `ERGM`, or a `Hierarchical` model of them.
        draws: The result of `estimate` or `sample`, for networks from the posterior predictive distribution; or
            parameter values, as a vector, as rows of them, or as a dict by name.
        num_networks: How many to simulate, each at its own draw.
        num_sweeps: From the data to each network. By default a pilot run chooses it.
        group: For a `Hierarchical` model, the label of the network, which is simulated at its own coefficients.
    """
    model, run_key, thetas, _ = choose_thetas(key, model, draws, group, num_networks, "simulate")
    check_memory("The networks", len(thetas) * model.network().adjacency.size // 4, "Ask for fewer at a time.")
    return [write(model.network(), ties) for ties in adjacencies(run_key, model, thetas, num_sweeps)]


def tie_probabilities(
    key: jax.Array,
    model: ERGM | Hierarchical,
    draws: Any,
    *,
    conditional: bool = True,
    num_networks: int = 200,
    group: Any = None,
) -> Any:
    """Each dyad's probability of a tie, averaged over the posterior, as a DataFrame with the nodes on both sides.

    Args:
        key: A JAX key.
        model: As in `simulate`, as are `draws` and `group`.
        conditional: True gives the probability given the rest of the observed network. For a missing dyad that is
            its posterior probability of being a tie. False gives the probability in a new network.
        num_networks: How many draws, and simulated networks, to average over. The standard error of an entry is at
            most 0.5 over its square root, and usually far less.
    """
    model, run_key, thetas, _ = choose_thetas(key, model, draws, group, num_networks, "tie_probabilities")
    pandas = require("pandas", "pandas")
    network = model.network()
    source = model.given_data() if conditional else model
    if model.has_fixed_ties() and conditional:
        raise ValueError("With the number of edges fixed, the rest of a network settles a tie. Pass conditional=False.")
    if source is None:
        chances = _given_the_rest(model, network.adjacency, thetas)
    else:
        chances = np.zeros(network.adjacency.shape)
        for ties, theta in zip(adjacencies(run_key, source, thetas), thetas, strict=True):
            chances += (ties if model.has_fixed_ties() else _given_the_rest(model, ties, theta[None])) / len(thetas)
    return pandas.DataFrame(chances, index=list(network.nodes), columns=list(network.nodes))


def _given_the_rest(model: ERGM, ties: np.ndarray, thetas: np.ndarray) -> np.ndarray:
    """Each tie's probability given all other dyads, averaged over `thetas`."""
    from scipy.special import expit

    statistics, offsets = model.terms()
    directed = model.network().directed
    natural = np.asarray(model.curves().natural(jax.numpy.asarray(thetas, float_dtype())))
    coefficients = np.hstack([natural, np.tile(offsets, (len(thetas), 1))])
    dyads = design.list_dyads(model.free_dyads(), directed)
    chances = np.zeros(ties.shape)
    for part in np.array_split(dyads, 1 + dyads.shape[1] // (16 * design.CHUNK), axis=1):
        chances[tuple(part)] = expit(design.changes(statistics, ties, directed, part) @ coefficients.T).mean(1)
    return chances if directed else chances + chances.T

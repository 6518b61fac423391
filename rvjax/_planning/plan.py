"""`make_plan`, which fills in every default and refuses bad settings before anything long runs."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from rvjax._core.checks import as_count, check_memory
from rvjax._core.devices import on_accelerator
from rvjax._pilot.tuning import Pilot
from rvjax._planning import sizes
from rvjax.models._base import Model
from rvjax.models._latent.base import LatentModel
from rvjax.samplers import Exchange, Metropolis, PseudoMarginal
from rvjax.samplers._base import Sampler
from rvjax.samplers._start import as_init
from rvjax.scores import Averaged, Exact, Fisher, Plain
from rvjax.scores._base import ScoreMethod

MAX_CHUNK = 64  # draws that one compiled call can return
_ACCELERATOR_CHAINS, _ACCELERATOR_SIMULATIONS = 4, 8  # factors on a CPU's defaults
_ACCELERATOR_BLOCKS = 64  # vmapped together; on the CPU one block at a time stays in cache
_DEFAULT_GROWTH = 20  # the cap for `target_mcse`, in first batches
_MAX_SAMPLER_BIAS = 0.03  # in sds; control variates remove most of the draws' own bias


class Request(NamedTuple):
    """What a call asked for. None leaves the choice to the planner."""

    sampler: Sampler | None = None
    num_chains: int | None = None
    num_draws: int | None = None
    num_warmup: int | None = None
    thin: int | None = None
    init: Any = None
    chunk_size: int | None = None
    score_method: ScoreMethod | None = None
    num_simulations: int | None = None
    target_mcse: np.ndarray | None = None
    max_draws: int | None = None
    num_points: int | None = None  # to score, in a call that does not sample
    num_likely: int | None = None  # posterior draws, where the points to score are others
    needs_scores: bool = True


class Sampling(NamedTuple):
    sampler: Sampler
    num_chains: int
    num_groups: int  # of chains that advance together. It never depends on the cores or devices, so nor do the draws
    num_draws: int  # in the first batch
    num_warmup: int
    thin: int
    init: np.ndarray | None
    chunk_size: int
    pilot: Pilot


class Blocks(NamedTuple):
    """How the scores are cut up. A block holds `width` replicas of each of `height` draws."""

    method: ScoreMethod
    num_simulations: int
    height: int
    width: int
    pieces: int  # the blocks that share one draw's K simulations
    per_turn: int  # the blocks that a device runs at once

    @property
    def max_turns(self) -> int:
        """The turns that a device may take in one call."""
        return int(np.clip(2**15 // (self.per_turn * self.height), 1, 64))


class Plan(NamedTuple):
    """Every choice that precedes a run. `growth` holds the rules for those that follow a measurement."""

    sampling: Sampling
    blocks: Blocks
    score_pilot: Pilot
    uses_sampler_scores: bool  # where the sampler has any
    may_extend: bool  # whether a run that has nearly converged may be doubled
    target_mcse: np.ndarray | None
    max_draws: int
    num_evidence_points: int
    choices: tuple[str, ...]  # in words


def make_plan(model: Model, request: Request) -> Plan:
    facts = model.describe()
    usual, costly = sizes.default_sizes(facts, len(model.parameter_names)), sizes.is_costly(facts)
    if request.num_simulations is not None:
        request = request._replace(num_simulations=as_count("num_simulations", request.num_simulations))
    sampling = _plan_sampling(model, request, usual, costly)
    total = request.num_points or sampling.num_chains * sampling.num_draws
    blocks = _plan_blocks(model, request, usual, costly, total)

    # The more simulations there are, the smaller the error bar that their bias has to stay under.
    simulations = (request.num_likely or total) * blocks.num_simulations
    decades = float(np.clip(2 * np.log10(simulations) - 4, 3 if costly else 5, 6))
    if costly and isinstance(blocks.method, Plain):
        decades *= 1.5  # so small a pilot cannot time the slow tail, and Plain averages no later states
    shares_scores = request.num_simulations is None and request.score_method is None
    return Plan(
        sampling,
        blocks,
        sizes.pilot(facts, blocks.num_simulations, decades, max_bias=0),
        uses_sampler_scores=shares_scores,
        may_extend=request.num_draws is None and request.num_points is None,
        target_mcse=request.target_mcse,
        max_draws=_plan_cap(request, sampling, len(model.parameter_names)),
        num_evidence_points=128 if costly else 2048,
        choices=_in_words(request, usual, sampling, blocks, shares_scores),
    )


def _plan_sampling(model: Model, request: Request, usual: sizes.Sizes, costly: bool) -> Sampling:
    facts, size, sampler = model.describe(), len(model.parameter_names), request.sampler
    if sampler is None:
        is_latent = isinstance(model, LatentModel)
        sampler = Metropolis() if facts.is_tractable else PseudoMarginal() if is_latent else Exchange()
    if not isinstance(sampler, Sampler):
        raise TypeError(f"sampler must be an object such as rvjax.samplers.Exchange(), not {sampler!r}.")
    if request.num_points is None:
        sampler.check(model)

    def count(name: str, default: int, minimum: int = 1) -> int:
        return as_count(name, default if (given := getattr(request, name)) is None else given, minimum)

    usual_chains = usual.num_chains * (_ACCELERATOR_CHAINS if on_accelerator() else 1)
    if not facts.is_tractable and (simulations := request.num_simulations or 0) > usual.num_simulations:
        # Better scores need fewer draws, and cost more for each.
        usual_chains = max(8, round(usual_chains * (usual.num_simulations / simulations) ** 0.5))
    chains = count("num_chains", usual_chains)
    draws = count("num_draws", int(np.clip(usual_chains * usual.num_draws // chains, usual.num_draws, 5000)))
    check_memory("The draws", chains * draws * size, "Lower num_draws or num_chains, and raise thin.")
    # Few chains need longer to show the proposal the posterior's shape.
    for_few_chains = min((1000 if usual.num_warmup is None else 200) * size // chains, 500 * size)
    return Sampling(
        sampler,
        chains,
        sizes.count_groups(chains, usual),
        draws,
        count("num_warmup", max(usual.num_warmup or 100 + 25 * size, for_few_chains), 0),
        count("thin", usual.thin),
        None if request.init is None else as_init(model, request.init, chains),
        min(MAX_CHUNK, count("chunk_size", 4 if costly else 32)),
        sizes.pilot(facts, usual.num_simulations, 2.0 if costly else 3.5, _MAX_SAMPLER_BIAS),
    )


def _plan_blocks(model: Model, request: Request, usual: sizes.Sizes, costly: bool, total: int) -> Blocks:
    facts, method = model.describe(), request.score_method
    if method is None:
        simulated = Fisher() if isinstance(model, LatentModel) else Plain() if facts.is_exact else Averaged()
        method = Exact() if facts.is_tractable else simulated
    if not isinstance(method, ScoreMethod):
        raise TypeError(f"score_method must be an object such as rvjax.scores.Plain(), not {method!r}.")
    if request.needs_scores:
        method.check(model)
    if isinstance(method, Averaged) and method.num_states is None:
        method = dataclasses.replace(method, num_states=16 if costly else 32)

    count, block = usual.num_simulations * (_ACCELERATOR_SIMULATIONS if on_accelerator() else 1), facts.batch_size
    if isinstance(method, Plain) and not facts.is_exact:
        count *= 4  # it keeps one state of each simulation
    count = request.num_simulations or count
    if not method.simulates:  # each draw of a block then holds a copy of the data
        count, block = 1, int(np.clip(2**22 // max(1, sum(map(np.size, jax.tree.leaves(model)))), 1, 1024))
    pieces = -(-count // block)
    width = -(-count // pieces)
    height = min(block // width, total)
    per_turn = min(_ACCELERATOR_BLOCKS, -(-total // height) * pieces) if on_accelerator() else 1
    return Blocks(method, count, height, width, pieces, per_turn)


def _plan_cap(request: Request, sampling: Sampling, size: int) -> int:
    draws = sampling.num_draws
    if request.target_mcse is None:
        if request.max_draws is not None:
            raise ValueError("max_draws only caps target_mcse. Set num_draws for a run of fixed length.")
        return 2 * draws
    cap = as_count("max_draws", _DEFAULT_GROWTH * draws if request.max_draws is None else request.max_draws, draws)
    check_memory("The draws", sampling.num_chains * cap * size, "Lower max_draws.")
    return cap


def _in_words(request: Request, usual: sizes.Sizes, run: Sampling, blocks: Blocks, shares: bool) -> tuple[str, ...]:
    def by(name: str) -> str:
        return "(chosen)" if getattr(request, name) is None else "(given)"

    scores = f"Scores: {type(blocks.method).__name__} {by('score_method')}"
    if blocks.method.simulates:
        scores += f", from {blocks.num_simulations} simulation(s) at each draw {by('num_simulations')}"
    if request.num_points is not None:
        return (f"The chosen sizes suit {usual.suits}.", "The draws were given.", f"{scores}.")
    kept = "every step" if run.thin == 1 else f"one step in {run.thin}"
    if shares and isinstance(run.sampler, PseudoMarginal):
        scores = "Scores: from the sampler's own particles (chosen)"
    return (
        f"The chosen sizes suit {usual.suits}.",
        f"Sampler: {type(run.sampler).__name__} {by('sampler')}, with {run.num_chains} chain(s) {by('num_chains')}.",
        f"Each chain warms up for {run.num_warmup} steps {by('num_warmup')}, then keeps {kept} "
        f"{by('thin')} until it has {run.num_draws} draws {by('num_draws')}.",
        f"{scores}.",
    )

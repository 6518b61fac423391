"""`make_plan`, which fills in every default and refuses bad settings before anything long runs."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rvjax._core import hardware
from rvjax._core.checks import as_count, check_memory
from rvjax._core.remarks import data_leaves
from rvjax._pilot.tuning import Pilot
from rvjax._planning import sizes
from rvjax.models._base import Description, Model
from rvjax.models._gibbs import GibbsModel
from rvjax.models._latent.base import LatentModel
from rvjax.samplers import Exchange, Hamiltonian, Langevin, Metropolis, PseudoMarginal
from rvjax.samplers._base import Sampler
from rvjax.samplers._start import as_init
from rvjax.scores import Averaged, Exact, Fisher, Persistent, Plain
from rvjax.scores._base import ScoreMethod

MAX_CHUNK = 64  # draws that one compiled call can return
_ACCELERATOR_CHAINS, _ACCELERATOR_SIMULATIONS = 4, 8  # factors on a CPU's defaults
_ACCELERATOR_BLOCKS = 64  # vmapped together, as far as memory allows; on the CPU one block at a time stays in cache
_DEFAULT_GROWTH = 20  # the cap for `target_mcse`, in first batches
_MAX_SAMPLER_BIAS = 0.03  # in sds; control variates remove most of the draws' own bias
_SEGMENT_FACTOR = 8  # on the longest simulation: a Langevin step's also averages, and serves as the score's too
_MAX_FALLBACK_PARAMETERS = 16  # with more, the exchange algorithm would take hours
_OWN_SIZES = {Langevin: sizes.langevin_sizes, Hamiltonian: sizes.hamiltonian_sizes}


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
    needs_simulations: bool = False
    recalled: Mapping[str, Any] = {}  # a sampler and sizes in place of the defaults, such as a checkpoint's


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
    num_parameters: int
    # For `Langevin`:
    marginal_noise: float
    caution: float
    num_sweeps: int | None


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
    max_extension: int  # the factor by which doubling may lengthen a run that has nearly converged
    target_mcse: np.ndarray | None
    max_draws: int
    num_evidence_points: int
    choices: tuple[str, ...]  # in words
    fallback: "Plan | None" = None  # for a posterior that proves too rough for the chosen sampler

    def needs_scoring(self) -> bool:
        """Whether the draws will be scored in a stage of their own."""
        return not (self.uses_sampler_scores and self.sampling.sampler.scores_from)


def _facts(model: Model, request: Request) -> Description:
    facts, sampler, method = model.describe(), request.sampler, request.score_method
    asks = request.needs_simulations or request.num_simulations is not None
    asks = asks or isinstance(sampler, Exchange | Langevin | PseudoMarginal) or getattr(method, "simulates", False)
    return facts._replace(is_tractable=False) if facts.simulates_on_request and asks else facts


def make_plan(model: Model, request: Request) -> Plan:
    facts = _facts(model, request)
    usual, costly = sizes.default_sizes(facts, len(model.parameter_names)), sizes.is_costly(facts)
    if request.num_simulations is not None:
        request = request._replace(num_simulations=as_count("num_simulations", request.num_simulations))
    sampler = _choose_sampler(model, facts, request)
    for_chains = _OWN_SIZES.get(type(sampler), sizes.default_sizes)(facts, len(model.parameter_names))
    sampling = _plan_sampling(model, facts, request, sampler, for_chains)
    total = request.num_points or sampling.num_chains * sampling.num_draws
    blocks = _plan_blocks(model, facts, request, usual, total)

    # The more simulations there are, the smaller the error bar that their bias has to stay under.
    simulations = (request.num_likely or total) * blocks.num_simulations
    decades = float(np.clip(2 * np.log10(simulations) - 4, 3 if costly else 5, 6))
    if costly and isinstance(blocks.method, Plain):
        decades *= 1.5  # so small a pilot cannot time the slow tail, and Plain averages no later states
    is_samplers_own = isinstance(sampler, Langevin) and request.score_method == Persistent()
    shares_scores = request.num_simulations is None and (request.score_method is None or is_samplers_own)
    return Plan(
        sampling,
        blocks,
        sizes.pilot(facts, blocks.num_simulations, decades, max_bias=0),
        uses_sampler_scores=shares_scores,
        max_extension=_max_extension(request, sampling),
        target_mcse=request.target_mcse,
        max_draws=_plan_cap(request, sampling, len(model.parameter_names)),
        num_evidence_points=128 if costly else 512 if sizes.prefers_langevin(facts, sampling.num_parameters) else 2048,
        choices=_in_words(request, usual if request.num_points else for_chains, sampling, blocks, shares_scores),
        fallback=_plan_fallback(model, request, sampling),
    )


def _plan_fallback(model: Model, request: Request, sampling: Sampling) -> Plan | None:
    is_chosen = request.sampler is None and request.num_points is None and isinstance(sampling.sampler, Langevin)
    if not is_chosen or sampling.num_parameters > _MAX_FALLBACK_PARAMETERS:
        return None
    plan = make_plan(model, request._replace(recalled={"sampler": Exchange(), "num_chains": sampling.num_chains}))
    return plan._replace(choices=("Langevin steps did not settle in warm-up, so the run started again.", *plan.choices))


def _choose_sampler(model: Model, facts: Description, request: Request) -> Sampler:
    sampler = request.sampler
    if sampler is None:
        sampler = request.recalled.get("sampler")
    if sampler is None and isinstance(model, GibbsModel) and sizes.prefers_langevin(facts, len(model.parameter_names)):
        sampler = Langevin()
    if sampler is None and sizes.prefers_hamiltonian(facts, len(model.parameter_names)):
        sampler = Hamiltonian()
    if sampler is None:
        is_latent = isinstance(model, LatentModel)
        sampler = Metropolis() if facts.is_tractable else PseudoMarginal() if is_latent else Exchange()
    if not isinstance(sampler, Sampler):
        raise TypeError(f"sampler must be an object such as rvjax.samplers.Exchange(), not {sampler!r}.")
    if request.num_points is None:
        sampler.check(model)
    return sampler


def _plan_sampling(
    model: Model, facts: Description, request: Request, sampler: Sampler, usual: sizes.Sizes
) -> Sampling:
    costly, size, is_langevin = sizes.is_costly(facts), len(model.parameter_names), isinstance(sampler, Langevin)

    def count(name: str, default: int, minimum: int = 1) -> int:
        given = getattr(request, name)
        return as_count(name, request.recalled.get(name, default) if given is None else given, minimum)

    usual_chains = usual.num_chains * (_ACCELERATOR_CHAINS if hardware.on_accelerator() else 1)
    simulations = 0 if facts.is_tractable or is_langevin else request.num_simulations or 0
    if simulations > usual.num_simulations:
        # Better scores need fewer draws, and cost more for each.
        usual_chains = max(8, round(usual_chains * (usual.num_simulations / simulations) ** 0.5))
    chains = count("num_chains", len(request.init) if np.ndim(request.init) == 2 else usual_chains)
    draws = int(np.clip(usual_chains * usual.num_draws // chains, usual.num_draws, 5000))
    cap = draws if request.max_draws is None else as_count("max_draws", request.max_draws)
    draws = count("num_draws", min(draws, cap))
    check_memory("The draws", chains * draws * size, "Lower num_draws or num_chains, and raise thin.")
    # Few chains need longer to show the proposal the posterior's shape.
    for_few_chains = min((1000 if usual.num_warmup is None else 200) * size // chains, 500 * size)
    if type(sampler) in _OWN_SIZES:  # which start from the curvature, and need few draws to correct it
        for_few_chains = (usual.num_warmup or 0) * usual.num_chains // max(chains, 8)
    pilot = sizes.pilot(facts, usual.num_simulations, 2.0 if costly else 3.5, _MAX_SAMPLER_BIAS)
    return Sampling(
        sampler,
        chains,
        sizes.count_groups(chains, usual),
        draws,
        count("num_warmup", max(usual.num_warmup or 100 + 25 * size, for_few_chains), 0),
        count("thin", usual.thin),
        None if request.init is None else as_init(model, request.init, chains),
        min(MAX_CHUNK, count("chunk_size", 4 if costly else 8 if is_langevin else 32)),
        pilot._replace(max_sweeps=_SEGMENT_FACTOR * pilot.max_sweeps) if is_langevin else pilot,
        size,
        sizes.marginal_noise(facts),
        sizes.first_step_factor(facts),
        sampler.num_sweeps if isinstance(sampler, Langevin) else None,
    )


def _plan_blocks(model: Model, facts: Description, request: Request, usual: sizes.Sizes, total: int) -> Blocks:
    costly, method = sizes.is_costly(facts), request.score_method
    if method is None:
        simulated = Fisher() if isinstance(model, LatentModel) else Plain() if facts.is_exact else Averaged()
        method = Exact() if facts.is_tractable else simulated
    if not isinstance(method, ScoreMethod):
        raise TypeError(f"score_method must be an object such as rvjax.scores.Plain(), not {method!r}.")
    if request.needs_scores:
        method.check(model)
    if isinstance(method, Averaged) and method.num_states is None:
        method = dataclasses.replace(method, num_states=16 if costly else 32)

    count, block = (
        usual.num_simulations * (_ACCELERATOR_SIMULATIONS if hardware.on_accelerator() else 1),
        facts.batch_size,
    )
    if isinstance(method, Plain) and not facts.is_exact:
        count *= 4  # it keeps one state of each simulation
    count = request.num_simulations or count
    if not method.simulates:  # each draw of a block then holds a copy of the data
        count, block = 1, int(np.clip(2**22 // max(1, sum(map(np.size, data_leaves(model)))), 1, 1024))
    pieces = -(-count // block)
    width = -(-count // pieces)
    height = min(block // width * method.draws_per_replica, total)
    if method.draws_per_replica > 1:  # such blocks are few, so they are evened out rather than the last padded
        height = -(-total // max(2, -(-total // height)))
    per_turn = min(_ACCELERATOR_BLOCKS, -(-total // height) * pieces) if hardware.on_accelerator() else 1
    return Blocks(method, count, height, width, pieces, per_turn)


def _max_extension(request: Request, sampling: Sampling) -> int:
    if request.num_draws is not None or request.num_points is not None:
        return 1
    return 4 if isinstance(sampling.sampler, Langevin) else 2  # whose runs are short, and may have had to slow down


def _plan_cap(request: Request, sampling: Sampling, size: int) -> int:
    draws = sampling.num_draws
    if request.target_mcse is None:
        if request.max_draws is not None:
            raise ValueError("max_draws only caps target_mcse. Set num_draws for a run of fixed length.")
        return _max_extension(request, sampling) * draws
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
    if shares and run.sampler.scores_from:
        scores = f"Scores: from the sampler's own {run.sampler.scores_from} (chosen)"
    return (
        f"The chosen sizes suit {usual.suits}.",
        f"Sampler: {type(run.sampler).__name__} {by('sampler')}, with {run.num_chains} chain(s) {by('num_chains')}.",
        f"Each chain warms up for {run.num_warmup} steps {by('num_warmup')}, then keeps {kept} "
        f"{by('thin')} until it has {run.num_draws} draws {by('num_draws')}.",
        f"{scores}.",
    )

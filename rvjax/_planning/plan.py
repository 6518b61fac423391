"""`make_plan`, which fills in every default and refuses bad settings before anything long runs."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rvjax._core import hardware
from rvjax._core.checks import as_count, as_precision, check_memory, check_role
from rvjax._core.remarks import data_leaves
from rvjax._pilot.tuning import Pilot, Tuning
from rvjax._planning import sizes
from rvjax._planning.samplers import Rules, best_sampler, rules_for
from rvjax._planning.sizes import Length
from rvjax.models._base import Description, Model
from rvjax.models._gibbs import GibbsModel
from rvjax.models._latent.base import LatentModel
from rvjax.samplers._base import Sampler
from rvjax.samplers._start import as_init
from rvjax.samplers._warm_up import Sampling
from rvjax.scores import Averaged, Exact, Fisher, Plain
from rvjax.scores._base import ScoreMethod

_MAX_CHUNK = 64  # draws between checks for an interrupt
_ACCELERATOR_CHAINS, _ACCELERATOR_SIMULATIONS = 4, 8  # factors on a CPU's defaults
_ACCELERATOR_BLOCKS = 64  # vmapped together, as far as memory allows; on the CPU one block at a time stays in cache
_DEFAULT_GROWTH = 20  # the cap for a target, in runs of the usual length
_DEFAULT_REACH = 4  # likewise for the default precision, which a run gives up on if it lies further off
_MAX_SAMPLER_BIAS = 0.03  # in sds; control variates remove most of the draws' own bias
_MAX_FALLBACK_PARAMETERS = 16  # with more, the exchange algorithm would take hours
_LEAST_TO_EXPLORE = 40  # steps of warm-up. Fewer say too little of the posterior's shape
_COUNTS = ("num_chains", "num_draws", "num_warmup", "thin", "chunk_size", "num_simulations", "max_draws")
_FEWER_DRAWS = "Lower num_draws or num_chains, and raise thin."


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
    precision: float | None = None
    expected_precision: float = 0.0  # in sds: what a call without `precision` is sized for. 0 takes the usual sizes
    recalled: Mapping[str, Any] = {}  # a sampler and sizes in place of the defaults, such as a checkpoint's

    def checked(self, model: Model) -> "Request":
        """With its counts as integers. It refuses whatever is wrong regardless of the model's pilots."""
        given = {name: value for name in _COUNTS if (value := getattr(self, name)) is not None}
        counts: dict[str, Any] = {
            name: as_count(name, x, 0 if name == "num_warmup" else 1) for name, x in given.items()
        }
        if self.max_draws is not None and self.target_mcse is None and self.precision is None:
            raise ValueError("max_draws only caps precision or target_mcse. Set num_draws for a run of fixed length.")
        if self.precision is not None:
            counts["precision"] = as_precision(self.precision)
        numbers = counts.get("num_chains", 1) * counts.get("num_draws", 1) * len(model.parameter_names)
        check_memory("The draws", numbers, _FEWER_DRAWS)
        if self.init is not None:
            as_init(model, self.init, counts.get("num_chains", len(np.atleast_2d(self.init))))
        if self.sampler is not None:
            check_role("sampler", self.sampler, Sampler, "samplers.Exchange")
            self.sampler.check(model)
            if model.spikes() and not self.sampler.crosses_spikes:
                raise TypeError(f"{type(self.sampler).__name__} cannot sample a SpikeAndSlab. Leave sampler unset.")
        if self.score_method is not None:
            check_role("score_method", self.score_method, ScoreMethod, "scores.Plain")
            self.score_method.check(model)
        return self._replace(**counts)


class Blocks(NamedTuple):
    """How the scores are cut up. A block holds `width` replicas of each of `height` draws."""

    method: ScoreMethod
    num_simulations: int
    height: int
    width: int
    pieces: int  # the blocks that share one draw's K simulations
    at_once: int  # the blocks that a device runs together
    is_brief: bool = False  # as in `Sampling`

    @property
    def max_repeats(self) -> int:
        """How often a device may do that in one call."""
        return int(np.clip(2**15 // (self.at_once * self.height), 1, 64))


class Plan(NamedTuple):
    """Every choice that precedes a run. `growth` holds the rules for those that follow a measurement."""

    sampler: Sampler
    sampling: Sampling
    blocks: Blocks
    score_pilot: Pilot
    uses_sampler_scores: bool  # where the sampler has any
    max_extension: int  # the factor by which doubling may lengthen a run that has nearly converged
    target_mcse: np.ndarray | None
    max_draws: int
    num_evidence_points: int
    length: Length
    usual_draws: int  # for each chain, in a run of full length
    precision: float | None
    choices: tuple[str, ...] = ()  # in words
    fallback: "Plan | None" = None  # for a posterior that proves too rough for the chosen sampler
    is_fallback: bool = False
    trial_draws: int = 0  # for each chain: a first batch, after which a hopeless run is given up

    def has_target(self) -> bool:
        """Whether the call asked for an error, so that missing it is trouble."""
        return self.precision is not None or self.target_mcse is not None

    def aim(self) -> float | None:
        """The precision that was asked for, or the default one."""
        return self.precision if self.has_target() or self.length != Length.SHORT else sizes.DEFAULT_PRECISION

    def after(self, warm_up: Tuning) -> "Plan":
        """In a brief run, the sampler's pilot serves the scores too."""
        known = warm_up.mixing if self.length == Length.BRIEF else None
        return self._replace(score_pilot=self.score_pilot._replace(known=known))

    def needs_scoring(self) -> bool:
        """Whether the draws will be scored in a stage of their own."""
        return not (self.uses_sampler_scores and self.sampler.scores_from)


def _facts(model: Model, request: Request) -> Description:
    facts, given = model.describe(), (request.sampler, request.score_method)
    asks = request.needs_simulations or request.num_simulations is not None
    asks = asks or any(strategy.simulates for strategy in given if strategy is not None)
    return facts._replace(is_tractable=False) if facts.simulates_on_request and asks else facts


def choose_sampler(model: Model, request: Request) -> Sampler:
    facts = _facts(model, request)
    is_brief = _plan_length(request, facts, len(model.parameter_names)) == Length.BRIEF
    return request.sampler or request.recalled.get("sampler") or best_sampler(model, facts, is_brief)


def make_plan(model: Model, request: Request) -> Plan:
    request, size = request.checked(model), len(model.parameter_names)
    facts = _facts(model, request)
    usual, costly = sizes.default_sizes(facts, size), sizes.is_costly(facts)
    sampler = choose_sampler(model, request)
    if request.num_points is None:
        sampler.check(model)
    rules = rules_for(sampler)
    length = _plan_length(request, facts, size)
    if length == Length.SHORT and rules.size_brief_run:  # its steps' size follows from the length of the whole run
        length = Length.FULL
    for_chains = rules.size_run(facts, size)
    sampling = _plan_sampling(model, facts, request, rules, for_chains)
    usual_total, is_brief = sampling.num_chains * sampling.num_draws, length == Length.BRIEF
    if is_brief:
        for_chains = rules.size_brief_run(facts, size) if rules.size_brief_run else sizes.brief_sizes(for_chains, size)
    if length != Length.FULL:
        sampling = _plan_sampling(model, facts, request, rules, for_chains, length)
    usual_draws = request.recalled.get("usual_draws", max(usual_total // sampling.num_chains, sampling.num_draws))
    total = request.num_points or sampling.num_chains * sampling.num_draws
    blocks = _plan_blocks(model, facts, request, usual, total, is_brief)

    # The more simulations there are, the smaller the error bar that their bias has to stay under.
    simulations = (request.num_likely or total) * blocks.num_simulations
    decades = float(np.clip(2 * np.log10(simulations) - 4, 3 if costly else 5, 6))
    if costly and isinstance(blocks.method, Plain):
        decades *= 1.5  # so small a pilot cannot time the slow tail, and Plain averages no later states
    extension = rules.max_extension if request.num_draws is None and request.num_points is None else 1
    reach = _DEFAULT_REACH if length == Length.SHORT else 1
    plan = Plan(
        sampler,
        sampling,
        blocks,
        sizes.pilot(facts, blocks.num_simulations, decades, 0),
        uses_sampler_scores=request.num_simulations is None and request.score_method in (None, rules.own_score),
        max_extension=extension,
        target_mcse=request.target_mcse,
        max_draws=_plan_cap(request, sampling, usual_draws, size, max(extension, reach)),
        num_evidence_points=128 if costly else 512 if sizes.prefers_langevin(facts, size) else 2048,
        length=length,
        usual_draws=usual_draws,
        precision=request.precision,
    )
    plan = plan._replace(choices=_in_words(request, usual if request.num_points else for_chains, plan))
    if rules.fallback is None or request.sampler or request.num_points or size > _MAX_FALLBACK_PARAMETERS:
        return plan
    if facts.has_spikes and not rules.fallback.crosses_spikes:
        return plan
    kept = {
        "sampler": rules.fallback,
        "num_chains": sampling.num_chains,
        "length": length,
        "explores": sampling.explores,
    }
    second = make_plan(model, request._replace(recalled=kept))
    reason = f"{type(sampler).__name__} steps did not settle in warm-up, so the run started again."
    is_long = costly and sampling.explores and length == Length.FULL and request.num_draws is None
    trial = second.sampling.num_draws // 2 * is_long
    second = second._replace(choices=(reason, *second.choices), is_fallback=True, trial_draws=trial)
    return plan._replace(fallback=second)


def _plan_length(request: Request, facts: Description, size: int) -> Length:
    if "length" in request.recalled or request.num_draws is not None or request.num_points is not None:
        return Length(request.recalled.get("length", Length.FULL))
    return sizes.length_for(request.precision or request.expected_precision, facts, size)


def _plan_sampling(
    model: Model, facts: Description, request: Request, rules: Rules, usual: sizes.Sizes, length: Length = Length.FULL
) -> Sampling:
    costly, size, is_brief = sizes.is_costly(facts), len(model.parameter_names), length == Length.BRIEF

    def count(name: str, default: int) -> int:
        given = getattr(request, name)
        return int(request.recalled.get(name, default) if given is None else given)

    usual_chains = usual.num_chains * (_ACCELERATOR_CHAINS if hardware.on_accelerator() else 1)
    simulations = 0 if facts.is_tractable or rules.own_score else request.num_simulations or 0
    if simulations > usual.num_simulations:
        # Better scores need fewer draws, and cost more for each.
        usual_chains = max(8, round(usual_chains * (usual.num_simulations / simulations) ** 0.5))
    chains = count("num_chains", len(request.init) if np.ndim(request.init) == 2 else usual_chains)
    draws = int(np.clip(usual_chains * usual.num_draws // chains, usual.num_draws, 5000))
    draws = sizes.short_draws(draws) if length == Length.SHORT else draws
    draws = count("num_draws", min(draws, request.max_draws or draws))
    check_memory("The draws", chains * draws * size, _FEWER_DRAWS)
    # Few chains need longer to show the proposal the posterior's shape.
    for_few_chains = min((1000 if usual.num_warmup is None else 200) * size // chains, 500 * size)
    if rules.knows_curvature:
        for_few_chains = (usual.num_warmup or 0) * usual.num_chains // max(chains, 8)
    # A brief run's simulations are no shorter. Its noisier scores remove less of the draws' bias.
    pilot = sizes.pilot(facts, usual.num_simulations, 2.0 if costly else 3.5, _MAX_SAMPLER_BIAS)
    warmup, thin = (
        count("num_warmup", max(usual.num_warmup or 100 + 25 * size, for_few_chains)),
        count("thin", usual.thin),
    )
    explores = request.recalled.get("explores", True) and warmup >= _LEAST_TO_EXPLORE
    is_cheap = sizes.has_cheap_steps(facts, sum(map(np.size, data_leaves(model))))
    searches = explores and may_have_modes(model, facts)
    return Sampling(
        chains,
        sizes.count_groups(chains, usual),
        draws,
        warmup,
        thin,
        None if request.init is None else as_init(model, request.init, chains),
        min(_MAX_CHUNK, count("chunk_size", 4 if costly else rules.chunk_size)),
        pilot._replace(max_sweeps=rules.sweep_factor * pilot.max_sweeps),
        sizes.marginal_noise(facts),
        sizes.first_step_factor(facts),
        chooses_thin=is_brief and request.thin is None and not rules.size_brief_run,
        is_brief=is_brief and not costly,
        explores=explores,
        search_steps=sizes.search_steps(size, warmup + draws * thin, is_cheap) if searches else 0,
        is_cheap=is_cheap,
        may_thin=request.thin is None,
    )


def may_have_modes(model: Model, facts: Description) -> bool:
    """Whether a search could find another. Simulations of a length that suits the posterior mislead far from it."""
    if not isinstance(model, GibbsModel):
        return True
    if facts.is_tractable:
        return not model.prior.is_log_concave()
    return facts.is_exact and not facts.is_linear


def _plan_blocks(
    model: Model, facts: Description, request: Request, usual: sizes.Sizes, total: int, is_brief: bool
) -> Blocks:
    costly, method = sizes.is_costly(facts), request.score_method
    if method is None:
        simulated = Fisher() if isinstance(model, LatentModel) else Plain() if facts.is_exact else Averaged()
        method = Exact() if facts.is_tractable else simulated
    if request.needs_scores:
        method.check(model)
    if isinstance(method, Averaged) and method.num_states is None:
        method = dataclasses.replace(method, num_states=16 if costly or is_brief else 32)

    count = usual.num_simulations * (_ACCELERATOR_SIMULATIONS if hardware.on_accelerator() else 1)
    block = facts.batch_size
    if isinstance(method, Plain) and not facts.is_exact:
        count *= 4  # it keeps one state of each simulation
    if is_brief and isinstance(method, Averaged):
        count = max(count // 2, 1)  # a lone simulation has no controls inside it, which are much of the program
    count = request.num_simulations or count
    if not method.simulates:  # each draw of a block then holds a copy of the data
        count, block = 1, int(np.clip(2**22 // max(1, sum(map(np.size, data_leaves(model)))), 1, 1024))
    pieces = -(-count // block)
    width = -(-count // pieces)
    height = min(block // width * method.draws_per_replica, total)
    if method.draws_per_replica > 1:  # such blocks are few, so they are evened out rather than the last padded
        height = -(-total // max(2, -(-total // height)))
    at_once = min(_ACCELERATOR_BLOCKS, -(-total // height) * pieces) if hardware.on_accelerator() else 1
    return Blocks(method, count, height, width, pieces, at_once, is_brief and not costly)


def _plan_cap(request: Request, sampling: Sampling, usual_draws: int, size: int, extension: int) -> int:
    if request.target_mcse is None and request.precision is None:
        return extension * usual_draws
    cap = _DEFAULT_GROWTH * usual_draws if request.max_draws is None else request.max_draws
    cap = as_count("max_draws", cap, sampling.num_draws)
    check_memory("The draws", sampling.num_chains * cap * size, "Lower max_draws.")
    return cap


def _in_words(request: Request, usual: sizes.Sizes, plan: Plan) -> tuple[str, ...]:
    run, blocks = plan.sampling, plan.blocks

    def by(name: str) -> str:
        return "(chosen)" if getattr(request, name) is None else "(given)"

    scores = f"Scores: {type(blocks.method).__name__} {by('score_method')}"
    if blocks.method.simulates:
        scores += f", from {blocks.num_simulations} simulation(s) at each draw {by('num_simulations')}"
    if request.num_points is not None:
        return (f"The chosen sizes suit {usual.suits}.", "The draws were given.", f"{scores}.")
    kept = "every step" if run.thin == 1 else f"one step in {run.thin}"
    if run.chooses_thin:
        kept = "about one step in each autocorrelation time"
    aim = plan.aim()
    if not plan.needs_scoring():
        scores = f"Scores: from the sampler's own {plan.sampler.scores_from} (chosen)"
    return (
        f"The chosen sizes suit {usual.suits}.",
        f"Sampler: {type(plan.sampler).__name__} {by('sampler')}, with {run.num_chains} chain(s) {by('num_chains')}.",
        f"Each chain warms up for {run.num_warmup} steps {by('num_warmup')}, then keeps {kept} "
        f"{by('thin')} until it has {run.num_draws} draws {by('num_draws')}.",
        f"{scores}.",
        *([f"It aims for an mcse under {aim:g} posterior sd {by('precision')}."] if aim else []),
    )

"""The draws of a run with their scores, batch after batch, and the trouble met on the way."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from rvjax._core import random
from rvjax._core.messages import merge_figures
from rvjax._core.pytree import Array
from rvjax._core.reports import SamplerReport, ScoreReport, as_details, read
from rvjax._core.status import Status
from rvjax._inference.blocks import Scores
from rvjax._inference.monitor import Monitor
from rvjax._inference.report import Stages
from rvjax._inference.scoring import check_finite, score_on_host, tune_scoring
from rvjax._pilot.tuning import Tuning
from rvjax._planning import growth
from rvjax._planning.plan import Plan
from rvjax._result import bias
from rvjax._result.estimate import Estimate
from rvjax.models._base import Model
from rvjax.samplers._chains import Chains


@dataclasses.dataclass
class Batches:
    key: Array
    model: Model
    plan: Plan
    devices: tuple[Any, ...]
    monitor: Monitor
    sampler_status: int = 0
    # The latest figures, except that trouble keeps those of the batch that met it.
    details: dict[str, Array] = dataclasses.field(default_factory=dict)
    _score_status: int = 0
    _num_divergent: int = 0
    _is_biased: bool = False
    _tuning: Tuning | None = None
    _scored: list[tuple[np.ndarray, Scores]] = dataclasses.field(default_factory=list)

    def score_status(self) -> int:
        return self._score_status | Status.SIMULATION_BIAS * self._is_biased

    def stages(self, last: Chains) -> Stages:
        """`last` is the latest batch."""
        of_sampler = self.sampler_status | Status.INTERRUPTED * self.monitor.was_interrupted
        return Stages(int(of_sampler), int(self.score_status()), self.details, last.approximation)

    def status(self) -> int:
        return self.sampler_status | self.score_status() | Status.INTERRUPTED * self.monitor.was_interrupted

    def add(self, chains: Chains) -> None:
        """Scores the draws, unless they come with scores."""
        self._record(int(chains.status), chains.details)
        self.sampler_status |= int(chains.status)
        if (count := read(SamplerReport, chains.details).num_divergent) is not None:
            self._num_divergent += int(count)
            self.details |= as_details(SamplerReport(num_divergent=np.int32(self._num_divergent)))
        draws = np.asarray(chains.draws)
        if chains.scores is None:
            self._score(draws)
        else:
            check_finite(chains.scores, draws)
            self._scored.append((draws, Scores(chains.scores, None, 0, ScoreReport())))

    def reduce(self, reducer: Callable[[np.ndarray, np.ndarray], Estimate]) -> Estimate:
        """`reducer(draws, scores)` on all batches. Simulations that prove too short are first redone."""
        doublings = 0
        while True:
            draws = np.concatenate([draws for draws, _ in self._scored], axis=1)
            result, tuning = reducer(draws, self._joined("final")), self._tuning
            if tuning is None or self._scored[-1][1].early is None:
                return result
            move, is_short = bias.judge_halving(result, reducer(draws, self._joined("early")))
            self.details |= as_details(ScoreReport(num_sweeps=np.int32(tuning.length), halving_move=move))
            again = is_short and growth.may_double(self.plan, int(tuning.length), doublings, self.status())
            if not (saved.stage == "scores" if (saved := self.monitor.upcoming()) else again):
                self._is_biased = bool(is_short or bias.exceeds_mcse(result, float(tuning.remaining_bias)))
                return result
            doublings += 1
            self._tuning = tuning._replace(length=2 * tuning.length)
            self._scored = []
            self._score_status = 0  # it was that of the scores just discarded
            self._score(draws)

    def _record(self, status: int, figures: dict[str, Array]) -> None:
        self.details = merge_figures(self.sampler_status | self._score_status, self.details, status, figures)

    def _joined(self, part: str) -> np.ndarray:
        return np.concatenate([getattr(scores, part) for _, scores in self._scored], axis=1)

    def _next_key(self) -> Array:
        key, self.key = random.split(self.key, 2)
        return key

    def _score(self, draws: np.ndarray) -> None:
        if self._tuning is None:
            blocks, self._tuning = tune_scoring(self._next_key(), self.model, draws, self.plan)
            self.plan = self.plan._replace(blocks=blocks)
        blocks = self.plan.blocks
        scores = score_on_host(self._next_key(), self.model, draws, blocks, self._tuning, self.devices, self.monitor)
        self._record(int(scores.status), as_details(scores.report))
        self._score_status |= int(scores.status)
        if blocks.method.simulates:
            self.details |= as_details(ScoreReport(num_simulations=np.int32(blocks.num_simulations)))
        scored, unscored = np.split(draws, [scores.final.shape[1]], axis=1)
        if unscored.size:
            self.details |= as_details(ScoreReport(unscored_draws=unscored))
        self._scored.append((scored, scores))

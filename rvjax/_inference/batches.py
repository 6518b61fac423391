"""The draws of a run with their scores, batch after batch, and the trouble met on the way."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rvjax._core import random
from rvjax._core.messages import merge_figures
from rvjax._core.pytree import Array
from rvjax._core.reports import Finding, SamplerReport, ScoreReport, as_details
from rvjax._core.status import Status
from rvjax._inference.blocks import Scores
from rvjax._inference.monitor import Monitor
from rvjax._inference.scoring import check_finite, score_on_host, tune_scoring
from rvjax._pilot.tuning import Tuning
from rvjax._planning import growth
from rvjax._planning.plan import Plan
from rvjax._result import bias
from rvjax._result.estimate import Estimate
from rvjax.models._base import Model
from rvjax.samplers._chains import Drawn


@dataclasses.dataclass
class Batches:
    key: Array
    model: Model
    plan: Plan
    devices: tuple[Any, ...]
    monitor: Monitor
    batches: list[Drawn] = dataclasses.field(default_factory=list)
    _findings: list[tuple[bool, Finding]] = dataclasses.field(default_factory=list)  # with whether it is of scores
    _own: ScoreReport = ScoreReport()
    _is_biased: bool = False
    _tuning: Tuning | None = None
    _scored: list[tuple[np.ndarray, Scores]] = dataclasses.field(default_factory=list)

    def _status(self, of_scores: bool) -> int:
        return functools.reduce(operator.or_, (found.status for kind, found in self._findings if kind == of_scores), 0)

    def sampler_status(self) -> int:
        return self._status(of_scores=False)

    def score_status(self) -> int:
        return self._status(of_scores=True) | Status.SIMULATION_BIAS * self._is_biased

    def status(self) -> int:
        return self.sampler_status() | self.score_status() | Status.INTERRUPTED * self.monitor.was_interrupted

    def details(self, inherited: Mapping[str, Any]) -> dict[str, Any]:
        """The latest figures, except that trouble keeps those of the batch that met it."""
        status, details = 0, dict(inherited)
        for _, found in self._findings:
            details = merge_figures(status, details, found.status, as_details(found.report))
            status |= found.status
        counts = [int(count) for batch in self.batches if (count := batch.review.report.num_divergent) is not None]
        total = SamplerReport(num_divergent=np.int32(sum(counts)) if counts else None)
        return details | as_details(total, self.batches[-1].review.score_report, self._own)

    def add(self, drawn: Drawn, audit: Finding) -> None:
        """Scores the draws, unless they come with scores."""
        self.batches.append(drawn)
        self._findings += [(False, Finding(drawn.review.status, drawn.review.report)), (False, audit)]
        if drawn.scores is None:
            self._score(drawn.draws)
        else:
            check_finite(drawn.scores, drawn.draws)
            self._scored.append((drawn.draws, Scores(drawn.scores, None, 0, ScoreReport())))

    def reduce(self, reducer: Callable[[np.ndarray, np.ndarray], Estimate]) -> Estimate:
        """`reducer(draws, scores)` on all batches. Simulations that prove too short are first redone."""
        doublings = 0
        while True:
            draws = np.concatenate([draws for draws, _ in self._scored], axis=1)
            result, tuning = reducer(draws, self._joined("final")), self._tuning
            if tuning is None or self._scored[-1][1].early is None:
                return result
            move, is_short = bias.judge_halving(result, reducer(draws, self._joined("early")))
            self._own = self._own._replace(num_sweeps=np.int32(tuning.length), halving_move=move)
            again = is_short and growth.may_double(self.plan, int(tuning.length), doublings, self.status())
            if not (saved.stage == "scores" if (saved := self.monitor.upcoming()) else again):
                self._is_biased = is_short or bias.exceeds_mcse(result, float(tuning.remaining_bias))
                return result
            doublings += 1
            self._tuning = tuning._replace(length=2 * tuning.length)
            self._scored = []
            self._findings = [(of_scores, found) for of_scores, found in self._findings if not of_scores]
            self._score(draws)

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
        self._findings.append((True, Finding(int(scores.status), scores.report)))
        if blocks.method.simulates:
            self._own = self._own._replace(num_simulations=np.int32(blocks.num_simulations))
        scored, unscored = np.split(draws, [scores.final.shape[1]], axis=1)
        if unscored.size:
            self._own = self._own._replace(unscored_draws=unscored)
        self._scored.append((scored, scores))

"""Chooses K and the number of draws from a pilot run on this hardware."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from rvjax._controls.base import Control
from rvjax._controls.polynomial import Polynomial
from rvjax._core import devices as placement
from rvjax._core import random
from rvjax._core.checks import as_count
from rvjax._core.reports import as_details
from rvjax._inference.driver import as_target, outputs_of
from rvjax._inference.monitor import Monitor
from rvjax._inference.preparing import prepared
from rvjax._inference.progress import with_bar
from rvjax._inference.report import scoring_context
from rvjax._inference.sampling import start_run
from rvjax._inference.scoring import score_on_host, tune_scoring
from rvjax._inference.stages import check_eager
from rvjax._planning.plan import Plan, Request, make_plan
from rvjax._result import views
from rvjax._result.reduce import check_control, reduce_variance
from rvjax.models._base import Model
from rvjax.scores._base import ScoreMethod

_MIN_DRAWS = 50


@dataclasses.dataclass(frozen=True, eq=False)
class Recommendation:
    """Settings for `estimate`, and the evidence for them. Arrays have one entry per output of `g`.

    Attributes:
        num_simulations: The K that gives the least variance per second.
        num_draws: For each chain.
        num_chains: The pilot's.
        mcse: Predicted at these settings.
        seconds: Predicted for sampling and scoring, without compilation and warm-up.
        rho_squared_limit: rho(infinity)^2 in the paper's rho(K)^2 = 1 / (1 / rho(infinity)^2 + C / K).
        noise: Its C.
        pilot: The variance reduction measured at each K tried.
        names: The outputs' labels.
        warnings: The pilot's.
    """

    num_simulations: int
    num_draws: int
    num_chains: int
    mcse: np.ndarray
    seconds: float
    rho_squared_limit: np.ndarray
    noise: np.ndarray
    pilot: dict[int, np.ndarray]
    names: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def settings(self) -> dict[str, int]:
        """For `estimate(key, model, **recommendation.settings)`."""
        return {
            "num_simulations": self.num_simulations,
            "num_draws": self.num_draws,
            "num_chains": self.num_chains,
        }

    def variance_reduction(self, num_simulations: Any) -> np.ndarray:
        """The fitted R = 1 / (1 - rho(K)^2), shaped like K with a last axis of outputs."""
        inverse = 1 / self.rho_squared_limit + self.noise / np.asarray(num_simulations, float)[..., None]
        return inverse / np.maximum(inverse - 1, 1e-12)


def _fit_line(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A non-negative intercept and slope for each column of `y`, by least relative error."""
    from scipy.optimize import nnls

    design = np.column_stack([np.ones_like(x), x])
    return np.array([nnls(design / column[:, None], np.ones_like(x))[0] for column in np.maximum(y, 1e-30).T]).T


@with_bar
def recommend(
    key: jax.Array,
    model: Model,
    g: Callable[[jax.Array], Any] | None = None,
    *,
    seconds: float | None = None,
    target_mcse: Any = None,
    pilot_simulations: Sequence[int] | None = None,
    num_draws: int | None = None,
    num_chains: int | None = None,
    control: Control = Polynomial(),
    score_method: ScoreMethod | None = None,
    devices: placement.Devices = None,
    progress: bool | None = None,
) -> Recommendation:
    """Recommends K and the number of draws for a time budget or a target mcse. Give exactly one of the two.

    The pilot scores one set of draws at several K and times each. Since it reads a clock, its answer
    varies a little from run to run. Other arguments are those of `estimate`.

    Args:
        seconds: The time budget.
        target_mcse: One number, or one for each output of `g`.
        pilot_simulations: The values of K to try. By default three around the usual one.
        num_draws: In each of the pilot's chains. By default a quarter of the usual number.
    """
    check_eager("recommend", key, model)
    if (seconds is None) == (target_mcse is None) or (seconds is not None and not 0 < seconds < np.inf):
        raise ValueError("Give either a positive time budget, seconds=, or target_mcse=.")
    outputs, chosen = outputs_of(g, model).size, placement.resolve(devices)
    target = None if target_mcse is None else as_target(target_mcse, outputs)
    model = prepared(model)
    whole = make_plan(model, Request(num_chains=num_chains, num_draws=num_draws, needs_simulations=True))
    plan = whole.sampling
    length = plan.num_draws if num_draws else max(min(plan.num_draws, 100), plan.num_draws // 4)
    total = plan.num_chains * length

    def plan_scores(method: ScoreMethod | None, count: int | None) -> Plan:
        request = Request(score_method=method, num_simulations=count, num_points=total, needs_simulations=True)
        return make_plan(model, request)

    usual = plan_scores(score_method, None).blocks
    if not usual.method.simulates:
        raise ValueError("This model's score is exact, so there is no K to choose. Use estimate(..., target_mcse=).")
    least = max(1, usual.num_simulations // 4) if usual.num_simulations > 4 else 2
    counts = sorted({as_count("K", count) for count in pilot_simulations or (least, 4 * least, 16 * least)})
    if len(counts) < 2:
        raise ValueError("pilot_simulations needs at least two different values of K.")
    check_control(control, total, len(model.parameter_names), outputs)

    sample_key, tune_key, score_key = random.split(random.as_key(key), 3)
    monitor = Monitor()
    draws = start_run(sample_key, model, whole, chosen, monitor)[0].draw(length, with_scores=False).draws
    sampling_cost, costs, results = monitor.seconds_per_item["sampling"] / plan.num_chains, [], []
    tuned, tuning = tune_scoring(tune_key, model, draws, plan_scores(score_method, counts[0]))
    for count in counts:
        blocks, monitor = plan_scores(tuned.method, count).blocks, Monitor()
        # The short second run times a chunk with no compilation in it, however few the first had.
        scores, _ = (
            score_on_host(random.fold_in(score_key, count), model, part, blocks, tuning, chosen, monitor)
            for part in (draws, draws[:, :4])
        )
        costs.append(monitor.seconds_per_item["scores"] * blocks.pieces / blocks.height)
        results.append(reduce_variance(draws, scores.final, g, control=control, bounds=model.bounds))

    tried, tables = np.array(counts, float), [views.columns(result) for result in results]
    reductions, mcses = (np.array([table[name] for table in tables], float) for name in ("variance_reduction", "mcse"))
    excess, noise = _fit_line(1 / tried, 1 / np.maximum(reductions - 1, 1e-6))
    # Autocorrelation weighs on the first term alone, so the mean's variance has its own fit.
    floor, slope = _fit_line(1 / tried, total * mcses**2)
    (fixed_cost,), (unit_cost,) = _fit_line(tried, np.array(costs)[:, None])

    options = np.unique(np.geomspace(counts[0], 4 * counts[-1], 40).round())
    variances, draw_costs = floor + slope / options[:, None], sampling_cost + fixed_cost + unit_cost * options
    scale = np.maximum(tables[-1]["sd"], 1e-30) if target is None else target
    worst = (variances / scale**2).max(1)
    wanted = (worst if seconds is None else seconds / draw_costs) / plan.num_chains
    lengths = np.maximum(_MIN_DRAWS, np.ceil(wanted))
    # Chains cannot be shorter than the minimum, so a large K may overshoot the target or the budget.
    costs_too_much = (wanted < _MIN_DRAWS) & (options > options[0])
    best = np.argmin(lengths * draw_costs if seconds is None else np.where(costs_too_much, np.inf, worst / lengths))
    length = int(lengths[best])
    last = dataclasses.replace(
        results[-1],
        status=results[-1].status | tuning.status,
        details=results[-1].details | as_details(tuning.report),
        names=model.parameter_names if g is None else results[-1].names,
        parameter_names=model.parameter_names,
        notes=model.notes(),
        context=(*results[-1].context, "recommend", *scoring_context(model, usual)),
    )
    return Recommendation(
        num_simulations=int(options[best]),
        num_draws=length,
        num_chains=plan.num_chains,
        mcse=np.sqrt(variances[best] / (length * plan.num_chains)),
        seconds=float(draw_costs[best] * length * plan.num_chains),
        rho_squared_limit=1 / (1 + excess),
        noise=noise,
        pilot=dict(zip(counts, reductions, strict=True)),
        names=last.names,
        warnings=last.warnings,
    )

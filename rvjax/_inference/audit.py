"""Checks that a user's simulator draws from the user's density: before a run, and again where the posterior lies."""

import numpy as np

from rvjax._core import random
from rvjax._core.advice import advise
from rvjax._core.pytree import Array
from rvjax._core.reports import Finding, ModelReport, SamplerReport, read
from rvjax._core.status import Status
from rvjax._pilot.consistency import judge_simulator, simulate_at
from rvjax._pilot.length import choose_length
from rvjax._planning.plan import Plan
from rvjax.models._base import Model, prior_reach
from rvjax.models._gibbs import GibbsModel
from rvjax.samplers._chains import Chains
from rvjax.samplers._start import first_guess, near_guess

_STREAM = 2**31  # of the call's key, which no stage reaches
_FEWEST, _MOST = 1024, 4096  # simulations; between them, half as many as there are draws
_EARLY_SWEEPS = 16
_LIKELIHOOD_SDS = 3  # from the start: further off, a large covariate can drive every simulation to one state


def audit_start(key: Array, model: Model, plan: Plan) -> None:
    """Refuses what would send the chains astray. Short sweeps lower a slope, but do not reverse it."""
    facts, init, names = model.describe(), plan.sampling.first_init(), model.parameter_names
    if not (isinstance(model, GibbsModel) and facts.needs_audit):
        return
    sweeps, count = (1, _MOST) if facts.is_exact else (_EARLY_SWEEPS, _FEWEST)
    theta = _trial_point(random.fold_in(key, _STREAM + 2), model, init, sweeps)
    verdict = judge_simulator(random.fold_in(key, _STREAM + 1), model, theta, sweeps, count)
    # Simulations that all lie in one extreme state can have no gradient, although the data have one.
    if verdict.is_flat.any() and (is_flat := verdict.is_flat & (model.data_statistics(theta[None])[0] == 0)).any():
        raise ValueError(
            f"The gradient of log_density in {names[is_flat.argmax()]} is zero in every simulation at {theta}. "
            f"It must be smooth in each parameter: fix one that enters only through a comparison, such as a radius."
        )
    if (misfit := np.where(facts.is_exact | (verdict.slope < -0.5), verdict.misfit, 0)).any():
        raise ValueError(
            f"The simulator does not draw from log_density: at {theta}, its draws follow {names[misfit.argmax()]} "
            f"{verdict.slope[misfit.argmax()]:.2g} times as fast as they should. {advise(Status.WRONG_SIMULATOR, ())}"
        )


def _trial_point(key: Array, model: GibbsModel, init: Array | None, sweeps: int) -> np.ndarray:
    """Just off the start, by the scales of both the prior and the likelihood."""
    guess = first_guess(model, init)
    spreads = np.nan_to_num(simulate_at(key, model, guess, sweeps).std(0))
    return near_guess(
        model, guess, np.minimum(prior_reach(model, guess).scale, _LIKELIHOOD_SDS / np.maximum(spreads, 1e-30))
    )


def with_audit(key: Array, model: Model, plan: Plan, chains: Chains) -> Chains:
    facts, rows = model.describe(), np.concatenate(chains.draws)
    if not (isinstance(model, GibbsModel) and facts.needs_audit) or int(chains.status) & Status.INTERRUPTED:
        return chains
    pilot_key, test_key = random.split(random.fold_in(key, _STREAM), 2)
    sweeps = 1 if facts.is_exact else read(SamplerReport, chains.details).sampler_sweeps
    if sweeps is None:
        sweeps = choose_length(pilot_key, model, rows, None, plan.sampling.pilot, SamplerReport).length
    count = int(np.clip(len(rows) // 2, _FEWEST, _MOST))
    slope, misfit, _ = judge_simulator(test_key, model, rows.mean(0), int(sweeps), count)
    report = ModelReport(simulator_slope=slope.astype(rows.dtype), simulator_misfit=misfit.astype(rows.dtype))
    return Finding(Status.WRONG_SIMULATOR * bool(misfit.any()), report).added_to(chains)

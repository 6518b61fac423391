"""Stages hand on named tuples. A result's `details` are made from them at the end, for users to read.

A field's name is its released key, and None means that it was not measured.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rvjax._core.pytree import Array, Number, namespace

Report = TypeVar("Report", bound=NamedTuple)
Result = TypeVar("Result", bound=Any)  # an `Estimate` or `Chains`


class SamplerReport(NamedTuple):
    """What a sampler and its pilot found. It holds for the draws, whatever is done with them."""

    sampler_sweeps: Number | None = None
    sampler_memory: Number | None = None  # the sweeps in which a simulation's start loses nine tenths of its influence
    sampler_collapsed_share: Number | None = None
    sampler_split_share: Number | None = None
    sampler_is_short: Number | None = None
    num_divergent: Number | None = None
    density_rounding: Number | None = None
    rounded_share: Number | None = None
    weight_variance: Number | None = None
    is_unwarmed: Number | None = None  # time ran out in warm-up
    # Of steps with no accept step.
    step_size: Number | None = None
    slowest_noise: Number | None = None
    lag_bias: Number | None = None
    stuck_share: Number | None = None
    is_lost: Number | None = None
    step_is_short: Number | None = None
    is_lagging: Number | None = None
    # Of a run that follows a plan.
    num_windows: Number | None = None
    is_unsettled: Number | None = None
    exit_share: Number | None = None
    thin: Number | None = None  # also where a brief run has measured it
    # Of the model's simulations, which the scores' stage may report too.
    num_simulations: Number | None = None
    collapse_rate: Number | None = None
    heaviest_share: Number | None = None
    uncoalesced_share: Number | None = None


class ModeReport(NamedTuple):
    """What warm-up's search for other modes found, and how the chains passed between them."""

    num_modes: Number | None = None
    mode_centres: Array | None = None  # (modes, parameters)
    mode_scales: Array | None = None  # a root of each one's covariance
    mode_error: Number | None = None  # in sds: what the weights of those that were seldom entered may do to a mean
    num_crossings: Number | None = None
    misses_modes: Number | None = None


class ScoreReport(NamedTuple):
    """What was found of the scores, whether a score method or the sampler gave them."""

    score_sweeps: Number | None = None
    score_memory: Number | None = None
    score_collapsed_share: Number | None = None
    score_split_share: Number | None = None
    score_is_short: Number | None = None
    num_sweeps: Number | None = None
    is_persistent: Number | None = None
    resampling_error: Number | None = None
    halving_move: Array | None = None
    unscored_draws: Array | None = None
    is_transformed: Array | None = None  # for each parameter, whether they were taken in an unconstrained space
    num_simulations: Number | None = None
    collapse_rate: Number | None = None
    heaviest_share: Number | None = None
    uncoalesced_share: Number | None = None


class ModelReport(NamedTuple):
    """What the model says of itself, and what checks on it found where the posterior lies."""

    prior_inclusion: Array | None = None  # for each parameter: the prior probability that it is not exactly zero
    item_means: Array | None = None  # the scores about which the differences between groups act
    category_scores: Array | None = None  # of each threshold
    undeclared_edge: Array | None = None
    euler_error: Array | None = None
    euler_error_se: Array | None = None
    num_latent: Number | None = None
    max_num_latent: Number | None = None
    simulator_slope: Array | None = None
    simulator_misfit: Array | None = None
    misses_paths: Number | None = None


class LikelihoodReport(NamedTuple):
    """Of the deterministic likelihoods that a sampler ran on."""

    # (chains, draws, any): independent changes in the log-density, whose squares add up to its variance.
    likelihood_shifts: Array | None = None
    outside_share: Number | None = None  # of the draws, for the likelihood that covers the fewest
    num_pooled: Number | None = None  # simulations
    num_rounds: Number | None = None
    # (chains, draws), for a composite model, each up to a constant.
    log_prior: Array | None = None
    log_likelihood: Array | None = None


class OutputReport(NamedTuple):
    """The figures from before the fit that have an entry for each output of g."""

    target_mcse: Array | None = None
    halving_move: Array | None = None
    euler_error: Array | None = None
    euler_error_se: Array | None = None


class ControlReport(NamedTuple):
    """What a control chose, and what is needed to read its phi."""

    degree: Array | None = None
    long_run: Array | None = None
    penalty: Array | None = None
    nugget: Array | None = None
    length_scale: Array | None = None
    exponents: Array | None = None
    centre: Array | None = None
    whitening: Array | None = None
    damping_centre: Array | None = None
    damping_spread: Array | None = None


class CheckReport(NamedTuple):
    """What the checks on the draws, the scores and the values of g measured."""

    move_share: Array | None = None
    parameter_rhat: Array | None = None
    effective_draws: Array | None = None
    rounding_units: Array | None = None
    effective_weights: Array | None = None
    tail_shape: Array | None = None
    invalid_tail_shape: Array | None = None
    score_miss: Array | None = None
    control_shift: Array | None = None
    missing_draws: Array | None = None
    last_draw: Array | None = None


class BoundsReport(NamedTuple):
    """Those that the controls were built for, as flat vectors."""

    low: Array | None = None
    high: Array | None = None


class ReductionReport(NamedTuple):
    num_chains: Array | None = None
    num_draws: Array | None = None
    fell_back: Array | int | None = None  # the bits of the status that ruled out control variates


class Finding(NamedTuple):
    """Trouble as bits, and the report that shows it."""

    status: Array | int = 0
    report: "NamedTuple | None" = None

    def added_to(self, result: Result) -> Result:
        xp = namespace(self.status, result.status)
        status = xp.asarray(result.status) | xp.asarray(self.status, np.int32)
        return dataclasses.replace(result, status=status, details=result.details | as_details(self.report))


def as_details(*reports: "NamedTuple | None") -> dict[str, Any]:
    """Their fields by name, the later reports' over the earlier. None is left out."""
    return {name: x for report in filter(None, reports) for name, x in report._asdict().items() if x is not None}


def read(kind: type[Report], details: Mapping[str, Any]) -> Report:
    """The inverse of `as_details`, for a result that comes back from a user or a file."""
    return kind._make(map(details.get, kind._fields))


def without(
    details: Mapping[str, Any], *kinds: type[NamedTuple], but: type[NamedTuple] | None = None
) -> dict[str, Any]:
    """Less the figures of these kinds of report, except for any that they share with `but`."""
    dropped = {name for kind in kinds for name in kind._fields} - set(but._fields if but else ())
    return {name: value for name, value in details.items() if name not in dropped}

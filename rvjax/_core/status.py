"""Trouble as bits of an integer, which can cross `jit`, and the message for each bit."""

import enum
import warnings
from typing import Any

import numpy as np

from rvjax._core.pytree import Array, namespace


class Status(enum.IntFlag):
    """The values are stored in saved results: never renumber them."""

    NON_FINITE = 1 << 0
    STUCK = 1 << 1
    UNCONVERGED = 1 << 2
    FEW_DRAWS = 1 << 3
    SCORE_MISMATCH = 1 << 4
    OVERFITTED = 1 << 5
    LOW_PRECISION = 1 << 6
    UNEVEN_WEIGHTS = 1 << 7
    SIMULATION_BIAS = 1 << 8
    DEGENERATE = 1 << 9
    UNDECLARED_BOUND = 1 << 10
    COLLAPSED_PARTICLES = 1 << 11
    TARGET_MISSED = 1 << 13
    INTERRUPTED = 1 << 14
    NOT_COALESCED = 1 << 15
    DIVERGENT = 1 << 16
    UNADJUSTED = 1 << 17
    DISCRETISATION = 1 << 18


_MESSAGES = {
    Status.NON_FINITE: "Some draws, scores, weights or values of g are NaN, infinite or out of range, so "
    "the result means nothing. Call outside jit to see which.",
    Status.STUCK: "A chain is stuck: it rarely or never moved. No variance reduction was applied and the "
    "mcse is unreliable. Use a smaller proposal, a longer warm-up or another start.",
    Status.UNCONVERGED: "The chains have not converged (R-hat above 1.05), so the mcse is unreliable. "
    "Raise num_draws or num_warmup.",
    Status.FEW_DRAWS: "There are fewer than 30 effective draws, too few to trust the mcse. Raise num_draws.",
    Status.SCORE_MISMATCH: "The scores do not belong to these draws, so the mcse was widened. Check the "
    "sign (a score is the gradient of the log posterior, not of a potential), that draws and scores are "
    "in the same space and order, and that the chains converged. If the posterior is cut off at a "
    "bound, pass bounds=.",
    Status.OVERFITTED: "The control variates do worse than the plain mean on held-out draws. Lower the "
    "degree, use Polynomial(), or raise num_draws.",
    Status.LOW_PRECISION: "The draws, or the log-density, vary too little next to their size for this "
    "floating-point precision. Centre them, or call jax.config.update('jax_enable_x64', True).",
    Status.UNEVEN_WEIGHTS: "The weights have collapsed onto a few draws, so the mcse is unreliable. Use "
    "more particles or a closer proposal.",
    Status.SIMULATION_BIAS: "The simulations may be too short: their bias may exceed the mcse. Leave "
    "num_sweeps unset, or raise it, in the sampler and in the score method.",
    Status.DEGENERATE: "The model looks degenerate: at likely parameters its simulations collapse to "
    "extreme states, or stay in whichever mode they start in. Simulation bias may exceed the mcse. "
    "Change the terms (for networks, gwesp or gwdegree in place of triangle or kstar) or the prior.",
    Status.UNDECLARED_BOUND: "The density is zero close to the draws but declares no bound there, which "
    "biases the control variates. Declare it with priors.Truncated(prior, low, high), or with a "
    "Tractable model's bounds.",
    Status.COLLAPSED_PARTICLES: "The particle weights collapsed onto very few particles, so the chain mixes "
    "badly and the scores are noisy. Use more particles or a better proposal.",
    Status.TARGET_MISSED: "The run reached its cap before target_mcse. Raise the cap or the target.",
    Status.NOT_COALESCED: "Over 0.1% of the perfect simulations had not coalesced after 32,768 sweeps, so "
    "those are ordinary Gibbs draws. The coupling is too strong for them: use simulator='gibbs'.",
    Status.DIVERGENT: "The sampler had divergences, so the draws may miss part of the posterior. Reparametrise the "
    "model, or take smaller steps.",
    Status.UNADJUSTED: "The sampler has no accept step, so its draws are biased by more than the mcse shows. Use a "
    "Metropolis-adjusted sampler.",
    Status.DISCRETISATION: "The Euler error may exceed a twentieth of a posterior sd. Raise num_latent.",
    Status.INTERRUPTED: "The run was interrupted. This result uses only the work finished by then.",
}


def flag_if(condition: Any, flag: Status) -> Array:
    """`flag` as an int32 where `condition` holds, else 0."""
    return namespace(condition).where(condition, np.int32(flag.value), np.int32(0))


def messages(status: int) -> tuple[str, ...]:
    return tuple(message for flag, message in _MESSAGES.items() if status & flag)


def warn(status: int) -> None:
    """For a public function with no result to carry its status. The warnings point at that function's caller."""
    for message in messages(status):
        warnings.warn(message, RuntimeWarning, stacklevel=3)

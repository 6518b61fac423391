"""BlackJAX output."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from rvjax._controls.base import Control
from rvjax._controls.polynomial import Polynomial
from rvjax._core.checks import as_count, as_tree
from rvjax._core.pytree import float_dtype
from rvjax._core.user_code import check_on_draws
from rvjax._result import inputs
from rvjax._result.estimate import Estimate
from rvjax._result.reduce import reduce_variance
from rvjax.adapters._blackjax_output import Orbits, Output, find_chain_axis, position, recorded, unpack
from rvjax.adapters._edges import in_batches, with_edge_check
from rvjax.adapters._likelihoods import with_likelihoods
from rvjax.adapters._runs import at_each_draw, with_run_flags


class _Sample(NamedTuple):
    draws: Any
    scores: Any
    weights: Any
    divergences: list[Any]
    leading: tuple[int, ...]


def from_blackjax(
    output: Any,
    logdensity_fn: Callable[[Any], Any] | None = None,
    g: Any = None,
    *,
    burn_in: int = 0,
    chain_axis: int | None = None,
    control: Control = Polynomial(),
    bounds: tuple[Any, Any] | None = None,
) -> Estimate:
    """`reduce_variance` on the output of one of BlackJAX's MCMC or SMC samplers.

    The result warns of divergences and of an unadjusted sampler, as far as `output` shows them, and of a density that
    ends at an undeclared edge.

    Args:
        output: What `run_inference_algorithm` returns, stacked states or positions with or without their
            infos, or the last state of an SMC run, whose weights are then used. So are those of `orbital_hmc`.
        logdensity_fn: The log posterior. It is needed unless the states hold their gradients. Only with it can
            the error and the region of any `rvjax.likelihood` in the density be taken into account.
        g: As in `reduce_variance`, as are `control` and `bounds`.
        burn_in: Draws to drop from the start of each chain.
        chain_axis: 0 or 1 when there are several chains. By default it is read from the last state, or
            from which axis is serially dependent.
    """
    if chain_axis not in (None, 0, 1):
        raise ValueError(f"chain_axis must be 0 or 1, not {chain_axis!r}.")
    run = unpack(output)
    burn_in = as_count("burn_in", burn_in, 0)
    is_smc = hasattr(run.states, "particles") and hasattr(run.states, "weights")
    draws, scores, weights, divergences, leading = (
        _particles(run, burn_in) if is_smc else _chains(run, logdensity_fn, burn_in, chain_axis)
    )
    if logdensity_fn is not None:
        check_on_draws("logdensity_fn(position)", logdensity_fn, draws, len(leading))
        scores = at_each_draw(jax.grad(logdensity_fn), draws, leading)
    elif scores is None:
        raise ValueError(
            "This output holds no gradients of the log posterior. Pass logdensity_fn, or for an rvjax model use "
            "rvjax.estimate(key, model, draws=positions)."
        )
    result = reduce_variance(
        draws, scores, g, control=control, weights=weights, bounds=bounds, has_chains=len(leading) == 2
    )
    if logdensity_fn is not None:
        result = with_likelihoods(with_edge_check(result, in_batches(logdensity_fn)), logdensity_fn)
    context = ("blackjax",) + ("smc",) * is_smc + ("own_density",) * (logdensity_fn is not None)
    num_divergent: Any = sum((flags.astype(float) > 0).sum() for flags in divergences) if divergences else None
    return with_run_flags(result, context, num_divergent, unadjusted=run.is_unadjusted())


def _particles(run: Output, burn_in: int) -> _Sample:
    state = run.states
    if burn_in:
        raise ValueError("burn_in must be 0 for SMC particles, which have no order.")
    if state.weights.ndim == 2:  # the history of an SMC run
        state = jax.tree.map(lambda leaf: leaf[-1], state)
    if float(getattr(state, "tempering_param", getattr(state, "lmbda", 1))) < 1 - 1e-6:
        raise ValueError("These particles are still tempered, so they do not follow the posterior. Run SMC to the end.")
    draws = as_tree("particles", state.particles)
    return _Sample(draws, None, state.weights, recorded(run.infos, "is_divergent"), state.weights.shape)


def _chains(run: Output, logdensity_fn: Callable[[Any], Any] | None, burn_in: int, chain_axis: int | None) -> _Sample:
    draws = as_tree("positions", position(run.states))
    # The gradient that mgrad_gaussian stores leaves out the prior.
    scores = None if hasattr(run.states, "U_grad_x") else getattr(run.states, "logdensity_grad", None)
    stored = _leading_shape(run, draws, logdensity_fn, chain_axis)
    if len(stored) == 2 and chain_axis is None:
        chain_axis = find_chain_axis(draws, position(run.last), stored, burn_in)
    swap = len(stored) == 2 and chain_axis == 1
    *chains, length = stored[::-1] if swap else stored
    if burn_in >= length:
        raise ValueError(f"burn_in must be below the {length} draws of a chain, but it is {burn_in}.")

    def keep(leaf: Any) -> Any:
        return (leaf.swapaxes(0, 1) if swap else leaf)[(*[slice(None)] * len(chains), slice(burn_in, None))]

    # Infos that were not cut as the states were cannot be matched to draws, so all of them count.
    divergences = [
        keep(flags) if flags.shape[: len(stored)] == stored else flags for flags in recorded(run.infos, "is_divergent")
    ]
    draws, scores = jax.tree.map(keep, (draws, scores))
    if not isinstance(run.states, Orbits):
        return _Sample(draws, scores, None, divergences, (*chains, length - burn_in))
    # An orbit's positions become consecutive draws.
    draws, scores, weights = jax.tree.map(
        lambda leaf: leaf.reshape(*chains, -1, *leaf.shape[len(stored) + 1 :]),
        (draws, scores, keep(run.states.orbit_weights)),
    )
    return _Sample(draws, scores, weights, divergences, weights.shape)


def _leading_shape(
    run: Output, draws: Any, logdensity_fn: Callable[[Any], Any] | None, chain_axis: int | None
) -> tuple[int, ...]:
    """The one or two axes that come before a position's own, in the order they are stored."""
    for state, steps in ((run.states, 0), (run.last, 1)):
        # Each of these is one number for each position.
        if (scalar := getattr(state, "logdensity", getattr(state, "xi", None))) is not None:
            if not 1 <= np.ndim(scalar) + steps <= 2:
                raise ValueError(
                    "Pass the stacked states of a run, with axes (draws,) or (chains, draws), not one state."
                )
            return inputs.leading_shape(draws, np.ndim(scalar) + steps == 2)
    if chain_axis is not None:
        return inputs.leading_shape(draws, True)
    leading = inputs.leading_shape(draws, None)
    if logdensity_fn is not None and not _takes(logdensity_fn, draws, len(leading)):
        other = 3 - len(leading)
        starts = {leaf.shape[:other] for leaf in jax.tree.leaves(draws)}
        if len(starts) == 1 and len(start := starts.pop()) == other and _takes(logdensity_fn, draws, other):
            return start
    return leading


def _takes(logdensity_fn: Callable[[Any], Any], draws: Any, num_leading: int) -> bool:
    """Whether what follows the leading axes can be one position."""
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[num_leading:], float_dtype()), draws)
    try:
        return jax.eval_shape(logdensity_fn, one).shape == ()
    except (TypeError, ValueError, IndexError):
        return False

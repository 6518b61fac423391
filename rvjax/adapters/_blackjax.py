"""BlackJAX output."""

from collections.abc import Callable
from typing import Any

import jax

from rvjax._controls.base import Control
from rvjax._controls.polynomial import Polynomial
from rvjax._core.checks import as_count, as_tree
from rvjax._result import inputs
from rvjax._result.estimate import Estimate
from rvjax._result.reduce import reduce_variance
from rvjax.adapters._gradients import at_each_draw


def _is_state(node: Any) -> bool:
    return hasattr(node, "position") or hasattr(node, "particles")


def _find_states(output: Any) -> Any:
    """The history inside what `run_inference_algorithm` returns, else `output` itself."""
    if type(output) is tuple and len(output) == 2 and _is_state(output[0]):
        first, second = output
        if type(second) is tuple and _is_state(second[0]):
            return second[0]
        # (states, infos) have one leading shape; (last state, history) do not.
        one, other = (
            jax.tree.leaves(part)[0]
            for part in (getattr(first, "position", first), getattr(second, "position", second))
        )
        return second if other.ndim > one.ndim and not type(second).__name__.endswith("Info") else first
    return output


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
    """`reduce_variance` on the output of any BlackJAX sampler.

    Args:
        output: What `run_inference_algorithm` returns, stacked states, stacked positions, or the last
            state of an SMC run, whose weights are then used.
        logdensity_fn: The log posterior. It is needed unless the states hold their gradients.
        g: As in `reduce_variance`, as are `control` and `bounds`.
        burn_in: Draws to drop from the start of each chain.
        chain_axis: 0 or 1 when there are several chains. By default states with two leading axes
            have their chains on the shorter one, and bare positions follow `reduce_variance`'s rule.
    """
    states = _find_states(output)
    if chain_axis not in (None, 0, 1):
        raise ValueError(f"chain_axis must be 0 or 1, not {chain_axis!r}.")
    weights = getattr(states, "weights", None) if hasattr(states, "particles") else None
    if weights is not None:
        if weights.ndim == 2:  # the history of an SMC run
            states = jax.tree.map(lambda leaf: leaf[-1], states)
        if float(getattr(states, "tempering_param", getattr(states, "lmbda", 1))) < 1 - 1e-6:
            raise ValueError(
                "These particles are still tempered, so they do not follow the posterior. Run SMC to the end."
            )
        draws, scores, weights, leading = (
            as_tree("particles", states.particles),
            None,
            states.weights,
            weights.shape[-1:],
        )
    else:
        draws, scores = (
            as_tree("positions", getattr(states, "position", states)),
            getattr(states, "logdensity_grad", None),
        )
        if hasattr(states, "logdensity"):
            leading = states.logdensity.shape
            if not 1 <= len(leading) <= 2:
                raise ValueError(
                    "Pass the stacked states of a run, with axes (draws,) or (chains, draws), not one state."
                )
        else:
            leading = inputs.leading_shape(draws, None if chain_axis is None else True)
        if len(leading) == 2 and (leading[1] < leading[0] if chain_axis is None else chain_axis == 1):
            (draws, scores), leading = (
                jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), (draws, scores)),
                leading[::-1],
            )

    if as_count("burn_in", burn_in, 0) >= leading[-1] or (burn_in and weights is not None):
        raise ValueError(f"burn_in must be below the {leading[-1]} draws of a chain, and 0 for SMC particles.")
    kept = (*[slice(None)] * (len(leading) - 1), slice(burn_in, None))
    (draws, scores), leading = (
        jax.tree.map(lambda leaf: leaf[kept], (draws, scores)),
        (*leading[:-1], leading[-1] - burn_in),
    )
    if logdensity_fn is not None:
        scores = at_each_draw(jax.grad(logdensity_fn), draws, leading)
    elif scores is None:
        raise ValueError(
            "This output holds no gradients. Pass logdensity_fn, or for an rvjax model use "
            "rvjax.estimate(key, model, draws=positions)."
        )
    return reduce_variance(
        draws, scores, g, control=control, weights=weights, bounds=bounds, has_chains=len(leading) == 2
    )

"""Takes apart what a BlackJAX run returns."""

from typing import Any, NamedTuple

import jax
import numpy as np

from rvjax.adapters._axes import time_axes

# Adjusted MCLMC has HMC's state and info, so it is not among these.
_UNADJUSTED_STATES = ("IntegratorState", "DiffusionState", "SGNHTState", "ContourSGLDState")


class Output(NamedTuple):
    """`last` and `infos` are None where the caller did not pass them."""

    last: Any
    states: Any  # or bare positions
    infos: Any

    def is_unadjusted(self) -> bool:
        if recorded(self.infos, "is_accepted") or recorded(self.infos, "acceptance_rate"):
            return False
        by_state = any(type(state).__name__ in _UNADJUSTED_STATES for state in (self.last, self.states))
        return by_state or bool(recorded(self.infos, "kinetic_change"))


class Particles(NamedTuple):
    """What every SMC state comes down to."""

    particles: Any
    weights: Any
    tempering_param: Any


class Orbits(NamedTuple):
    """States of periodic orbital MCMC, in which each step gives several weighted positions."""

    position: Any  # with the orbit's axis before a position's own
    logdensity: Any  # one for each step
    logdensity_grad: Any
    orbit_weights: Any


def _as_usual(state: Any) -> Any:
    """The same draws, in a state that has `position`, or `particles` and `weights`."""
    fields = getattr(state, "_fields", ())
    if "sampler_state" in fields:  # beside the tuned parameters of an inner kernel
        return _as_usual(state.sampler_state)
    if "logdensities_grad" in fields:
        return Orbits(state.positions, state.logdensities[..., 0], state.logdensities_grad, state.weights)
    if "persistent_particles" not in fields:
        return state
    # Persistent sampling keeps every generation. The latest was resampled from them all, so its weights are equal.
    latest = (*np.indices(np.shape(state.iteration)), state.iteration)
    particles = jax.tree.map(lambda leaf: leaf[latest], state.persistent_particles)
    weights = np.ones(state.persistent_log_likelihoods[latest].shape)
    return Particles(particles, weights, state.tempering_schedule[latest])


def _check_states(states: Any) -> None:
    is_blackjaxs = type(states).__module__.startswith("blackjax.")
    if is_blackjaxs and not (hasattr(states, "position") or {"particles", "weights"} <= set(dir(states))):
        raise TypeError(
            f"from_blackjax cannot read {type(states).__name__}, of {type(states).__module__}: it holds no chain and "
            f"no weighted particles. If you have posterior draws from it, pass those and their gradients to "
            f"rvjax.reduce_variance, with any weights."
        )


def position(state: Any) -> Any:
    return getattr(state, "position", state)


def recorded(infos: Any, field: str) -> list[Any]:
    """Every array of this name, at any depth."""
    return [
        leaf for path, leaf in jax.tree.leaves_with_path(infos) if jax.tree_util.keystr(path[-1:], simple=True) == field
    ]


def unpack(output: Any) -> Output:
    """From `history` or `(last, history)`, where `history` is `states` or `(states, infos)`."""
    output = jax.tree.map(_as_usual, output, is_leaf=lambda node: not _is_group(node))
    _check_states(jax.tree.leaves(output, is_leaf=lambda node: not _is_group(node))[0])
    if _is_group(output) and len(output) == 2 and _is_last(*output):
        return Output(output[0], *_split(output[1]))
    return Output(None, *_split(output))


def _is_group(node: Any) -> bool:
    return type(node) in (tuple, list) and len(node) > 1


def _is_state(node: Any) -> bool:
    return hasattr(node, "position") or hasattr(node, "particles")


def _is_info(node: Any) -> bool:
    return type(node).__name__.endswith("Info") or bool(recorded(node, "is_divergent"))


def _split(history: Any) -> tuple[Any, Any]:
    if _is_group(history) and (_is_state(history[0]) or _is_info(history[1])):
        if type(history[0]) is type(history[1]):
            raise ValueError(
                "This is a sequence of states. Stack them with jax.tree.map(lambda *x: jnp.stack(x), *states)."
            )
        return history[0], history[1:]
    return history, None


def _is_last(first: Any, second: Any) -> bool:
    """Whether a pair is (last state, history), and not (states, infos) or a position in two parts."""
    states, infos = _split(second)
    if _is_info(states) and not _is_state(states):
        return False
    if not _is_state(first):
        return bool(time_axes(position(states), first, by_value=True))
    if infos is not None and _is_state(states):
        return True
    one, other = (jax.tree.leaves(position(part)) for part in (first, states))
    return bool(other) and other[0].ndim > one[0].ndim

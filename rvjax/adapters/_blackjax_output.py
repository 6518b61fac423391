"""Takes apart what a BlackJAX run returns, and finds which of its axes holds the chains."""

from typing import Any, NamedTuple

import jax
import numpy as np

from rvjax._core.pytree import is_traced
from rvjax._result.layout import FEW_CHAINS, MIN_ERRORS, MIN_RATIO, serial_dependence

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
    first = jax.tree.leaves(output, is_leaf=lambda node: not _is_group(node))[0]
    is_blackjaxs = type(first).__module__.startswith("blackjax.")
    if is_blackjaxs and not (hasattr(first, "position") or {"particles", "weights"} <= set(dir(first))):
        raise TypeError(
            f"from_blackjax cannot read {type(first).__name__}, of {type(first).__module__}: it holds no chain and "
            f"no weighted particles. If you have posterior draws from it, pass those and their gradients to "
            f"rvjax.reduce_variance, with any weights."
        )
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
        return bool(_time_axes(position(states), first, by_value=True))
    if infos is not None and _is_state(states):
        return True
    one, other = (jax.tree.leaves(position(part)) for part in (first, states))
    return bool(other) and other[0].ndim > one[0].ndim


def find_chain_axis(history: Any, last: Any, leading: tuple[int, ...], burn_in: int) -> int:
    """From the last position if there is one, or else from which axis is serially dependent."""
    shorter, fewer = int(leading[1] < leading[0]), min(leading)
    if last is not None and len(axes := _time_axes(history, last, by_value=leading[0] == leading[1])) == 1:
        return 1 - axes[0]
    if fewer == 1:
        return shorter

    dependence = np.zeros(2) if is_traced(history) else serial_dependence(history)
    dependent = dependence.max() > MIN_ERRORS
    if dependent and dependence.max() > MIN_RATIO * dependence.min():
        return int(dependence.argmin())
    if leading[0] != leading[1] and not (dependent and dependence.argmax() == shorter):
        # Independent draws with none to drop give the same answer either way.
        alike = not (dependent or burn_in or is_traced(history))
        if alike or fewer <= max(FEW_CHAINS, burn_in):
            return shorter
    raise ValueError(
        f"The history could be {leading[0]} chains of {leading[1]} steps or {leading[0]} steps of {leading[1]} "
        f"chains, and its values do not tell which. Pass chain_axis=0 for the first, as vmap of a whole run gives, "
        f"or chain_axis=1 for the second, as lax.scan of a vmapped step gives."
    )


def _time_axes(history: Any, last: Any, by_value: bool) -> list[int]:
    """Those of the first two axes along which `history` could end in `last`."""

    def ends_in(stack: Any, end: Any, axis: int) -> bool:
        shape = np.shape(stack)
        if len(shape) <= axis or shape[:axis] + shape[axis + 1 :] != np.shape(end):
            return False
        return not by_value or (not is_traced(stack, end) and np.array_equal(np.take(stack, -1, axis), end))

    if jax.tree.structure(history) != jax.tree.structure(last):  # type: ignore[operator]
        return []
    pairs = list(zip(jax.tree.leaves(history), jax.tree.leaves(last), strict=True))
    return [axis for axis in (0, 1) if all(ends_in(stack, end, axis) for stack, end in pairs)]

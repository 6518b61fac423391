"""Takes apart what a BlackJAX run returns."""

from typing import Any, NamedTuple

import jax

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


def position(state: Any) -> Any:
    return getattr(state, "position", state)


def recorded(infos: Any, field: str) -> list[Any]:
    """Every array of this name, at any depth."""
    return [
        leaf for path, leaf in jax.tree.leaves_with_path(infos) if jax.tree_util.keystr(path[-1:], simple=True) == field
    ]


def unpack(output: Any) -> Output:
    """From `history` or `(last, history)`, where `history` is `states` or `(states, infos)`."""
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

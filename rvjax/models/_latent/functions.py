"""Calls a user's functions with what their signatures ask for, and with parameters by name if they have names."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.user_code import check_function
from rvjax._inputs.ranges import screen_indices
from rvjax._inputs.screening import Screen
from rvjax.models._base import as_guess, default_names


class Parameters(NamedTuple):
    init: np.ndarray
    names: tuple[str, ...]
    prior: Any
    keys: tuple[str, ...]  # of the dict that the user's functions get as theta; empty for a vector


def read_parameters(init: Any, names: Sequence[str] | None, prior: Any) -> Parameters:
    keys = tuple(init) if isinstance(init, Mapping) else ()
    if keys and (names is not None or any(map(np.ndim, init.values()))):
        raise ValueError("A dict as init needs one number for each parameter, and takes the place of parameter_names.")
    guess = as_guess(list(init.values()) if keys else init)
    names = default_names(len(guess), keys or names)
    return Parameters(guess, names, in_order(prior, names), keys)


def in_order(prior: Any, names: Sequence[str]) -> Any:
    """A dict of priors as a list."""
    if not isinstance(prior, Mapping):
        return prior
    if set(prior) != set(names):
        raise ValueError(f"prior needs an entry for each of {list(names)}, but it has {list(prior)}.")
    return [prior[name] for name in names]


@dataclasses.dataclass(frozen=True)
class UserFunction:
    """It is offered every extra input, and passes on those that the function names."""

    function: Callable[..., Any]
    extras: tuple[str, ...]
    keys: tuple[str, ...]
    place: int  # of theta
    usage: str = dataclasses.field(default="A model's function()", repr=False)

    @property
    def name(self) -> str:
        return self.usage.partition("(")[0]

    @functools.cached_property
    def _checked(self) -> set[str]:
        """The shapes of the arguments that it has passed its check with."""
        return set()

    def __call__(self, *arguments: Any, **offered: Any) -> Any:
        extras = {name: offered[name] for name in self.extras}
        shapes = jax.tree.map(_as_shape, (arguments, extras))
        if (signature := str(jax.tree.map(np.shape, shapes))) not in self._checked:
            # The columns that were seen may be a NumPy mask, which the function is free to look at.
            fixed = {name: value for name, value in extras.items() if isinstance(value, np.ndarray)}
            varying = {name: shape for name, shape in shapes[1].items() if name not in fixed}
            check_function(self.usage, functools.partial(self._call, **fixed), *shapes[0], **varying)
            self._checked.add(signature)
        return self._call(*arguments, **extras)

    def check_rows(self, rows: Any, at_row: Callable[[Any], dict[str, Any]], **shapes: Any) -> None:
        """Checks the indices that the data hold.

        Arguments go by their names in `usage`: those that `at_row` gives for each of `rows`, and the others' shapes.
        """
        names = self.usage.partition("(")[2][:-1].split(", ")

        def call(row: Any, *unknown: Any) -> Any:
            given = dict(zip(names, unknown, strict=True)) | at_row(row)
            return self._call(*(given[name] for name in names), **{name: given[name] for name in self.extras})

        mapped = jax.vmap(call, (0, *[None] * len(names)))
        check_function(self.usage, functools.partial(mapped, rows), *map(shapes.get, names))

    def screen_rows(self, rows: Any, at_row: Callable[[Any], dict[str, Any]], screen: Screen, **shapes: Any) -> None:
        """As `check_rows`, for traced data. A sampler is left out, since its density reads the same data."""
        if self.name.startswith("draw") or self.name == "proposal":
            return
        names = self.usage.partition("(")[2][:-1].split(", ")
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), {name: shapes.get(name) for name in names})

        def call(own: tuple[jax.Array, dict[str, Any]]) -> Any:
            given = zeros | at_row(own[0]) | own[1]
            return self._call(*(given[name] for name in names), **{name: given[name] for name in self.extras})

        used = {"data", "y", "covariates"} & {*names, *self.extras}
        data = jax.vmap(lambda row: {name: at_row(row)[name] for name in used})(rows)
        screen_indices(lambda values: jax.lax.map(call, (rows, values)), data, screen)

    def _call(self, *arguments: Any, **extras: Any) -> Any:
        given = list(arguments)
        if self.keys:
            given[self.place] = dict(zip(self.keys, given[self.place], strict=True))
        return self.function(*given, **extras)


def _as_shape(leaf: Any) -> Any:
    if not isinstance(leaf, jax.Array):
        return leaf
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=jax.typeof(leaf).weak_type)


def adapt(usage: str, function: Any, keys: tuple[str, ...], offered: Sequence[str] = ()) -> UserFunction:
    """`usage` is the usual call, such as "drift(x, theta)". An argument with a default is never taken for an extra."""
    name, usual = usage.partition("(")[0], usage.partition("(")[2][:-1].split(", ")
    rule = f"{name} must be a function {usage}" + f", and may go on to name any of {', '.join(offered)}" * bool(offered)
    if not callable(function):
        raise TypeError(f"{rule}, but it is {function!r}.")
    try:
        signature = inspect.signature(function)
    except ValueError:
        return UserFunction(function, (), keys, usual.index("theta"), usage)
    later = list(signature.parameters.values())
    later = [x for k, x in enumerate(later) if k >= len(usual) or x.kind == x.KEYWORD_ONLY]
    extras = tuple(x.name for x in later if x.name in offered and x.default is x.empty)
    try:
        signature.bind(*usual, **dict.fromkeys(extras))
    except TypeError:
        if not hasattr(function, "__wrapped__"):  # a decorator may have changed what it takes
            raise TypeError(f"{rule}, but it takes ({', '.join(signature.parameters)}).") from None
    return UserFunction(function, extras, keys, usual.index("theta"), usage)


def adapt_optional(usage: str, function: Any, keys: tuple[str, ...], offered: Sequence[str] = ()) -> Any:
    return None if function is None else adapt(usage, function, keys, offered)

"""The arguments of a call, and their values: constants, and arithmetic on node attributes.

Only the operators and functions in `functions.py` have a meaning. No text reaches an interpreter.
"""

import inspect
import keyword
from collections.abc import Callable, Container, Sequence
from typing import Any

import numpy as np

from rvjax._networks.terms import vectors
from rvjax._networks.terms.functions import FUNCTIONS
from rvjax._networks.terms.levels import BY_SIZE
from rvjax._networks.terms.syntax import Tree
from rvjax._networks.terms.unsupported import argument_advice
from rvjax._networks.terms.vectors import Vector, as_vector

_CONSTANTS: dict[str, float] = {"TRUE": True, "T": True, "True": True, "FALSE": False, "F": False, "False": False}
_CONSTANTS |= {"Inf": np.inf, "NA": np.nan}
_OLDER_NAMES = {"alpha": "decay", "attrname": "attr"}
# ergm's code takes these terms' unnamed arguments in another order than its manual lists them.
_BETA_FIRST = ("b1nodematch", "b2nodematch")


def compute(tree: Tree, look_up: Callable[[str], Any], attributes: Container[str] = ()) -> Vector:
    """`look_up` gives the value of a name. As in R, one of the `attributes` that is named T or F hides the constant."""
    if tree.kind == "name":
        is_hidden = tree.value in ("T", "F") and tree.value in attributes
        return as_vector(_CONSTANTS[tree.value] if tree.value in _CONSTANTS and not is_hidden else look_up(tree.value))
    if tree.kind != "call":
        return as_vector(tree.value)
    if tree.calls("%>%") and (right := tree.arguments[1]).kind == "call":
        piped = right._replace(arguments=(tree.arguments[0], *right.arguments), keywords=(None, *right.keywords))
        return compute(piped, look_up, attributes)
    if tree.value not in FUNCTIONS:
        raise ValueError(
            f"The formula calls {tree.value[:40]}(), but formulas are not evaluated. Store the result as an attribute."
        )
    function = FUNCTIONS[tree.value]
    parameters = list(inspect.signature(function).parameters.values())
    takes_any = parameters[0].kind == inspect.Parameter.VAR_POSITIONAL
    if takes_any and any(tree.keywords) and not tree.calls("c"):
        raise ValueError(f"Cannot work out {tree.text[:60]}: give its arguments without names.")
    unnamed = tree.arguments if takes_any else ()
    named = {} if takes_any else _match_arguments(parameters, tree)
    if tree.calls("COLLAPSE_SMALLEST") and named["object"].kind == "text":
        named["object"] = named["object"]._replace(kind="name")
    values = [compute(argument, look_up, attributes) for argument in unnamed]
    keywords = {name: compute(argument, look_up, attributes) for name, argument in named.items()}
    try:
        with np.errstate(all="ignore"):  # whoever takes the value refuses NaN
            return as_vector(function(*values, **keywords))
    except (TypeError, ValueError, OverflowError) as error:
        is_uneven = "broadcast" in str(error)
        reason = "its vectors differ in length. Use rep() to repeat one, or %in% to test for several values"
        raise ValueError(f"Cannot work out {tree.text[:60]}: {reason if is_uneven else error}.") from None


def as_argument(tree: Tree) -> Any:
    """A Python value, or the tree itself where it depends on the nodes. A bare name stands for itself."""
    if tree.calls("~") and len(tree.arguments) == 1:
        inner = tree.arguments[0]
        return inner.value if inner.kind in ("name", "text") else inner
    if tree.calls("~", "%>%", "COLLAPSE_SMALLEST"):
        return tree
    if BY_SIZE.fullmatch(tree.text):
        return tree.text
    if tree.kind == "name" and tree.value == "NULL":
        return None
    vector = vectors.as_values(compute(tree, str))
    if tree.calls("I"):  # the levels themselves, and not their positions
        return vectors.as_text(vector).ravel().tolist()
    if vectors.holds(str, vector):
        vector = vectors.as_text(vector)
    values = [int(x) if isinstance(x, float) and x.is_integer() and abs(x) < 2**53 else x for x in vector.flat]
    return values if vector.ndim else values[0]


def call(function: Callable[..., Any], tree: Tree, *first: Any) -> Any:
    """Calls a term or a constraint with the arguments that the formula gives it, after `first`."""
    given = _match_arguments(list(inspect.signature(function).parameters.values())[len(first) :], tree)
    return function(*first, **{name: as_argument(argument) for name, argument in given.items()})


def _match_arguments(parameters: Sequence[inspect.Parameter], tree: Tree) -> dict[str, Tree]:
    """As R does: by name, by the start of a name, and then by position."""
    names = [parameter.name for parameter in parameters]
    if tree.value in _BETA_FIRST:
        names = [{"alpha": "beta", "beta": "alpha"}.get(name, name) for name in names]
    usage = f"rvjax supports {tree.value}({', '.join(name.rstrip('_').replace('_', '.') for name in names)})."
    given = {}
    for typed, argument in zip(tree.keywords, tree.arguments, strict=True):
        if typed is not None:
            name = typed.replace(".", "_") + "_" * keyword.iskeyword(typed)
            found = [known for known in names if known == name] or [known for known in names if known.startswith(name)]
            found = found or [known for known in names if known == _OLDER_NAMES.get(name)]
            if len(found) != 1 or found[0] in given:
                trouble = "is given twice" if len(found) == 1 else "is ambiguous" if found else "is not supported"
                advice = argument_advice(tree.value, [typed])
                raise ValueError(f"In {tree.value}, the argument {typed[:40]!r} {trouble}. {usage}{advice}")
            given[found[0]] = argument
    unnamed = [argument for typed, argument in zip(tree.keywords, tree.arguments, strict=True) if typed is None]
    free = [name for name in names if name not in given]
    if len(unnamed) > len(free):
        raise ValueError(f"In {tree.value}, there are too many arguments. {usage}")
    given |= dict(zip(free, unnamed, strict=False))
    if absent := [x.name for x in parameters if x.name not in given and x.default is x.empty]:
        raise ValueError(f"In {tree.value}, the argument {absent[0].rstrip('_')!r} is missing. {usage}")
    return given

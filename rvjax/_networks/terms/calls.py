"""Matches a call's arguments to a function's, as R does: by name, by the start of a name, and then by position."""

import inspect
import keyword
from collections.abc import Sequence

from rvjax._networks.terms.syntax import Tree
from rvjax._networks.terms.unsupported import argument_advice

_OLDER_NAMES = {"alpha": "decay", "attrname": "attr"}
# ergm's code takes these terms' unnamed arguments in another order than its manual lists them.
_BETA_FIRST = ("b1nodematch", "b2nodematch")


def match_arguments(parameters: Sequence[inspect.Parameter], tree: Tree) -> dict[str, Tree]:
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

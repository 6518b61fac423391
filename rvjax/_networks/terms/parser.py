"""Turns a formula written as in R into terms. It is parsed, never evaluated."""

import difflib
from collections.abc import Iterable

from rvjax._networks.terms import families  # noqa: F401 (they fill TERMS)
from rvjax._networks.terms.expressions import call
from rvjax._networks.terms.formula import TERMS, Formula, interaction, offset
from rvjax._networks.terms.syntax import Tree, read_sum
from rvjax._networks.terms.unsupported import UNSUPPORTED


def parse(text: str) -> Formula:
    return _sum(read_sum(text))


def _sum(trees: Iterable[Tree]) -> Formula:
    return Formula(tuple(term for tree in trees for term in _formula(tree).terms))


def _formula(tree: Tree) -> Formula:
    if tree.calls("+") and tree.arguments:
        return _sum(tree.arguments)
    if tree.calls("offset") and len(tree.arguments) == 1:
        return offset(_formula(tree.arguments[0]))
    if tree.calls(":", "*") and len(tree.arguments) == 2:
        first, second = map(_formula, tree.arguments)
        return interaction(first, second) if tree.calls(":") else first * second
    if tree.kind in ("name", "call") and tree.value in TERMS:
        return call(TERMS[tree.value], tree)
    raise ValueError(_why_not(tree))


def _why_not(tree: Tree) -> str:
    name = str(tree.value)[:60]
    if tree.kind not in ("name", "call") or not name[:1].isalpha() or name == "offset":
        return f"Cannot read the formula: expected a term, a:b, a*b or offset(term) at {tree.text[:30]!r}."
    if name in UNSUPPORTED:
        return f"The statnet term {name!r} is not supported. {UNSUPPORTED[name]}"
    close = difflib.get_close_matches(name.lower(), [*TERMS, *UNSUPPORTED], 1, cutoff=0.75)
    if close and close[0] in TERMS:
        return f"Unknown term {name!r}. Did you mean {close[0]!r}?"
    return f"Unknown term {name!r}. The terms are {', '.join(sorted(TERMS))}."

"""Reads a formula written as in R. It is parsed, never evaluated."""

import difflib
import math
import re
from typing import Any, NoReturn

from rvjax._networks.terms import attribute_terms, structural_terms  # noqa: F401 (they fill TERMS)
from rvjax._networks.terms.formula import TERMS, Formula, offset

_TOKEN = re.compile(
    r"""\s+|\#[^\n]*|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?)|(?P<name>[^\W\d][\w.]*|`[^`]*`)"""
    r"""|(?P<text>"[^"]*"|'[^']*')|(?P<sign>.)"""
)
_CONSTANTS = {"TRUE": True, "T": True, "True": True, "FALSE": False, "F": False, "False": False, "NULL": None}
_FUNCTIONS = {"log": math.log, "exp": math.exp, "sqrt": math.sqrt}
_MAX_LENGTH, _MAX_RANGE = 20_000, 1000


def parse(text: str) -> Formula:
    if len(text) > _MAX_LENGTH:
        raise ValueError(f"The formula has {len(text):,} characters; the limit is {_MAX_LENGTH:,}.")
    try:
        return _Parser(text).formula()
    except RecursionError:
        raise ValueError("The formula nests its brackets too deeply.") from None


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [(m.lastgroup, m[0], m.start()) for m in _TOKEN.finditer(text) if m.lastgroup]
        self.tokens.append(("end", "", len(text)))
        self.at = 0

    def _peek(self, ahead: int = 0) -> str:
        return self.tokens[min(self.at + ahead, len(self.tokens) - 1)][1]

    def _take(self, sign: str) -> bool:
        found = self._peek() == sign
        self.at += found
        return found

    def _fail(self, wanted: str) -> NoReturn:
        rest = self.text[self.tokens[self.at][2] :]
        raise ValueError(f"Cannot read the formula: expected {wanted} at {repr(rest[:30]) if rest else 'its end'}.")

    def _expect(self, sign: str) -> None:
        if not self._take(sign):
            self._fail(repr(sign))

    def _name(self, wanted: str) -> str:
        if self.tokens[self.at][0] != "name":
            self._fail(wanted)
        self.at += 1
        return self._peek(-1).strip("`")

    def formula(self) -> Formula:
        # A "~" outside all brackets ends the network's name.
        depth = 0
        for index, (_, token, _) in enumerate(self.tokens):
            depth += (token in ("(", "[")) - (token in (")", "]"))
            if token == "~" and depth == 0:
                self.at = index + 1
                break
        formula = self._sum()
        if self._peek():
            self._fail("'+' between terms")
        return formula

    def _sum(self) -> Formula:
        formula = self._term()
        while self._take("+"):
            formula += self._term()
        return formula

    def _term(self) -> Formula:
        name = self._name("a term")
        if name == "offset":
            self._expect("(")
            inner = self._sum()
            self._expect(")")
            return offset(inner)
        if name not in TERMS:
            close = difflib.get_close_matches(name.lower(), TERMS, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"The terms are {', '.join(sorted(TERMS))}."
            raise ValueError(f"Unknown term {name!r}. {hint}")
        args, kwargs = self._arguments() if self._take("(") else ([], {})
        return TERMS[name](*args, **kwargs)

    def _arguments(self) -> tuple[list[Any], dict[str, Any]]:
        args: list[Any] = []
        kwargs: dict[str, Any] = {}
        while not self._take(")"):
            if (args or kwargs) and not self._take(","):
                self._fail("',' or ')'")
            if self._peek(1) == "=":
                name = self._name("an argument's name")
                if name in kwargs:
                    raise ValueError(f"The formula gives the argument {name!r} twice in one term.")
                self.at += 1
                kwargs[name] = self._value()
            else:
                args.append(self._value())
        return args, kwargs

    def _value(self) -> Any:
        first = self._atom()
        if not self._take(":"):
            return first
        last = self._atom()
        if type(first) is not int or type(last) is not int or abs(last - first) > _MAX_RANGE:
            raise ValueError(f"The range {first}:{last} must join whole numbers at most {_MAX_RANGE} apart.")
        return list(range(first, last + 1) if first <= last else range(first, last - 1, -1))

    def _atom(self) -> Any:
        kind, token, _ = self.tokens[self.at]
        if self._take("-"):
            value = self._atom()
            if not all(type(x) in (int, float) for x in (value if isinstance(value, list) else [value])):
                self._fail("a number after '-'")
            return [-x for x in value] if isinstance(value, list) else -value
        if self._take("("):
            value = self._value()
            self._expect(")")
            return value
        if kind in ("number", "text"):
            self.at += 1
            digits = token.rstrip("L")
            return token[1:-1] if kind == "text" else int(digits) if digits.isdigit() else float(digits)
        # A bare name, or ~name, stands for the attribute or matrix of that name.
        self._take("~")
        name = self._name("a number, a quoted name or c(...)")
        if not self._take("("):
            return _CONSTANTS.get(name, name)
        args, kwargs = self._arguments()
        if name == "c" and not kwargs:
            return [x for value in args for x in (value if isinstance(value, list) else [value])]
        if name in _FUNCTIONS and not kwargs and len(args) == 1 and type(args[0]) in (int, float) and 0 < args[0] < 700:
            return _FUNCTIONS[name](args[0])
        raise ValueError(
            f"The formula calls {name}(), but formulas are not evaluated. Store the result as an attribute."
        )

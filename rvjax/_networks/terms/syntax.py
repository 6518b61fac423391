"""Reads text in R's syntax into a tree. Nothing here gives it a meaning."""

import re
from typing import Any, NamedTuple, NoReturn

_TOKEN = re.compile(
    r"""\s+|\#[^\n]*|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)|(?P<name>(?:[^\W\d]|\.)[\w.]*|`[^`]*`)"""
    r"""|(?P<text>"[^"]*"|'[^']*')|(?P<sign>[=!<>]=|\*\*|%[^%\s]{0,3}%|.)"""
)
_COMPARISONS = dict.fromkeys(("==", "!=", "<", "<=", ">", ">="), 5)
_INFIX = {"~": 1, "|": 2, "&": 3, **_COMPARISONS, "+": 6, "-": 6, "*": 7, "/": 7, ":": 9, "^": 11}
_INFIX |= dict.fromkeys(("%%", "%/%", "%in%", "%>%"), 8)
_PREFIX = {"~": 1, "!": 4, "-": 10, "+": 10}
_SYNONYMS = {"**": "^"}
_MAX_LENGTH, _MAX_DEPTH = 20_000, 100


class Tree(NamedTuple):
    """A "number", a "text", a "name", or a "call" of a function or an operator."""

    kind: str
    value: Any
    text: str  # as typed, without spaces, which is how statnet labels it
    arguments: tuple["Tree", ...] = ()
    keywords: tuple[str | None, ...] = ()
    depth: int = 0

    def calls(self, *names: str) -> bool:
        return self.kind == "call" and self.value in names


def read_sum(text: str) -> list[Tree]:
    """The parts of "a + b + c", after any "network ~"."""
    reader = _Reader(text)
    reader.skip_left_side()
    parts = [reader.tree(_INFIX["+"], "a term")]
    while reader.take("+"):
        parts.append(reader.tree(_INFIX["+"], "a term"))
    if reader.peek() == "," and reader.peek(2) == "=":
        name = reader.peek(1)[:30]
        raise ValueError(f"The formula must end before its comma. Pass {name.replace('.', '_')}= to ERGM itself.")
    reader.finish("'+' between terms")
    return parts


def read_tree(text: str) -> Tree:
    reader = _Reader(text)
    tree = reader.tree()
    reader.finish("its end")
    return tree


class _Reader:
    def __init__(self, text: str) -> None:
        if len(text) > _MAX_LENGTH:
            raise ValueError(f"The formula has {len(text):,} characters; the limit is {_MAX_LENGTH:,}.")
        self.text = text
        self.at = 0
        self.nesting = 0
        self.tokens = [
            (m.lastgroup, _SYNONYMS.get(m[0], m[0]), m.start()) for m in _TOKEN.finditer(text) if m.lastgroup
        ]
        self.tokens.append(("end", "", len(text)))

    def peek(self, ahead: int = 0) -> str:
        return self.tokens[min(self.at + ahead, len(self.tokens) - 1)][1]

    def take(self, sign: str) -> bool:
        found = self.peek() == sign
        self.at += found
        return found

    def finish(self, wanted: str) -> None:
        if self.peek():
            self._fail(wanted)

    def _fail(self, wanted: str) -> NoReturn:
        rest = self.text[self.tokens[self.at][2] :]
        raise ValueError(f"Cannot read the formula: expected {wanted} at {repr(rest[:30]) if rest else 'its end'}.")

    def skip_left_side(self) -> None:
        depth = 0
        for index, (_, token, _) in enumerate(self.tokens):
            depth += (token in ("(", "[")) - (token in (")", "]"))
            if token in ("~", ",") and depth == 0:
                self.at = index + 1 if token == "~" else 0
                return

    def _call(self, start: int, name: str, arguments: list[Tree], keywords: list[str | None] | None = None) -> Tree:
        depth = _checked(1 + max((argument.depth for argument in arguments), default=0))
        text = "".join(token for _, token, _ in self.tokens[start : self.at])
        return Tree("call", name, text, tuple(arguments), tuple(keywords or [None] * len(arguments)), depth)

    def tree(self, above: float = 0, wanted: str = "a value") -> Tree:
        """It stops at the first operator that binds no more tightly than `above`."""
        start = self.at
        self.nesting = _checked(self.nesting + 1)
        left = self._operand(wanted)
        while (binding := _INFIX.get(sign := self.peek(), 0)) > above:
            self.at += 1
            left = self._call(start, sign, [left, self.tree(binding - 0.5 * (sign == "^"))])
        self.nesting -= 1
        return left

    def _operand(self, wanted: str) -> Tree:
        start = self.at
        kind, token, _ = self.tokens[start]
        if kind not in ("number", "text", "name") and token not in (*_PREFIX, "("):
            self._fail(wanted)
        self.at += 1
        if kind == "number":
            return Tree(kind, float(token.rstrip("L")), token)
        if kind == "text":
            return Tree(kind, token[1:-1], token)
        if kind == "name" and not self.take("("):
            return Tree(kind, token.strip("`"), token.strip("`"))
        if kind == "name":
            return self._call(start, token.strip("`"), *self._arguments())
        if token in _PREFIX:
            return self._call(start, token, [self.tree(_PREFIX[token])])
        inner = self.tree()
        if not self.take(")"):
            self._fail("')'")
        return inner

    def _arguments(self) -> tuple[list[Tree], list[str | None]]:
        arguments: list[Tree] = []
        keywords: list[str | None] = []
        while not self.take(")"):
            if arguments and not self.take(","):
                self._fail("',' or ')'")
            is_named = self.tokens[self.at][0] == "name" and self.peek(1) == "="
            keywords.append(self.peek().strip("`") if is_named else None)
            self.at += 2 * is_named
            arguments.append(self.tree())
        return arguments, keywords


def _checked(depth: int) -> int:
    if depth > _MAX_DEPTH:
        raise ValueError(f"The formula nests its brackets or operators too deeply; the limit is {_MAX_DEPTH}.")
    return depth

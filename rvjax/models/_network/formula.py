"""Reads a formula. Nothing in it is ever evaluated."""

import re

from rvjax.models._network.terms import TERMS, Term


def parse(formula: str) -> tuple[Term, ...]:
    terms = []
    for text in formula.rpartition("~")[2].split("+"):
        match = re.fullmatch(r"\s*(\w+)\s*(?:\(\s*(\d*)\s*\))?\s*", text)
        if match is None or match[1] not in TERMS:
            raise ValueError(f"Unknown term {text.strip()!r}. The terms are {', '.join(TERMS)}.")
        terms.append(TERMS[match[1]](*([int(match[2])] if match[2] else [])))
    return tuple(terms)

"""The record of how a network was read, and of what remains in doubt."""

import dataclasses
import enum
from typing import Any, NamedTuple, Self


class Order(enum.Enum):
    """What a term can depend on, beside a node attribute."""

    OF_MODES = enum.auto()
    OF_NODES = enum.auto()


class Doubt(NamedTuple):
    """A second reading of the input, which may matter only for some formulas.

    Attributes:
        text: Both readings, and the option that settles it.
        if_used: It matters only if the formula uses this attribute or order.
        unless_used: It is settled if the formula uses this attribute.
        is_fatal: Whether a model is refused, and not only warned of, where it matters.
    """

    text: str
    if_used: str | Order | None = None
    unless_used: str | None = None
    is_fatal: bool = False


class Form(NamedTuple):
    """The kind of object that a network came in: "networkx", "igraph", "edges" or "matrix"."""

    kind: str
    type: Any
    ends: tuple[Any, ...] = ()  # the names of an edge table's columns
    sides: tuple[list[Any], list[Any]] | None = None  # the labels of a two-mode matrix's rows and columns


@dataclasses.dataclass
class Reading:
    """Filled in by the readers, and then by the terms of a formula.

    Attributes:
        facts: A phrase for the display on each choice made, by its subject.
        doubts: The other readings that the input allows.
        used: The attributes and orders that terms have asked for.
        form: What it came in, unless that was a `Network`.
        key: The name of the node table's key.
        rows: If it has one, the row of each node; empty if they are in order.
        is_labelled_by_table: Whether a matrix that had no labels took those of a node table.
        guessed_key: A column taken for the key that may be a covariate instead, such as a rank.
        without_guess: The network as it reads if that column is a covariate.
        has_two_sided_ends: Whether an edge table's two columns look like two kinds of node.
        is_from_matrix: Whether the nodes' numbers were plainly given to the rows of a matrix.
        is_one_mode: Whether the user said that the network is not bipartite.
    """

    facts: dict[str, str] = dataclasses.field(default_factory=dict)
    doubts: list[Doubt] = dataclasses.field(default_factory=list)
    used: set[str | Order] = dataclasses.field(default_factory=set)
    form: Form | None = None
    key: Any = None
    rows: list[int] | None = None
    is_labelled_by_table: bool = False
    guessed_key: Any = None
    without_guess: Any = None
    has_two_sided_ends: bool = False
    is_from_matrix: bool = False
    is_one_mode: bool = False

    def remark(self, text: str, **when: Any) -> None:
        """Adds a doubt, whose other fields are `when`."""
        if (doubt := Doubt(text, **when)) not in self.doubts:
            self.doubts.append(doubt)

    def copy(self) -> Self:
        """For a new formula, which has used nothing yet."""
        return dataclasses.replace(self, facts=dict(self.facts), doubts=list(self.doubts), used=set())

    def open_doubts(self) -> list[Doubt]:
        return [
            d for d in self.doubts if (d.if_used is None or d.if_used in self.used) and d.unless_used not in self.used
        ]

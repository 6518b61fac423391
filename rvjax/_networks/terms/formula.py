"""Formulas as Python objects."""

import dataclasses
import functools
import inspect
import itertools
from collections.abc import Callable, Iterable
from typing import Concatenate, NamedTuple, ParamSpec

from rvjax._networks.network import Network, describe
from rvjax._networks.terms.statistics import Covariate, Product, Statistic
from rvjax._networks.terms.unsupported import argument_advice

Arguments = ParamSpec("Arguments")
Builder = Callable[Concatenate[Network, Arguments], Iterable[Statistic]]


class Term(NamedTuple):
    name: str
    build: Callable[[Network], Iterable[Statistic]]
    is_offset: bool = False


@dataclasses.dataclass(frozen=True, repr=False)
class Formula:
    """Terms joined by `+`. As in R, `a * b` is `a + b + interaction(a, b)`."""

    terms: tuple[Term, ...]

    def __add__(self, other: "Formula") -> "Formula":
        return Formula(self.terms + other.terms) if isinstance(other, Formula) else NotImplemented

    def __mul__(self, other: "Formula") -> "Formula":
        return self + other + interaction(self, other) if isinstance(other, Formula) else NotImplemented

    def __repr__(self) -> str:
        return " + ".join(f"offset({term.name})" if term.is_offset else term.name for term in self.terms)


MAX_STATISTICS = 200
_MAX_NAME = 200  # characters; an interaction's name doubles with each further *
TERMS: dict[str, Callable[..., Formula]] = {}


def term(
    kind: str = "any", named: str = "", doc: str = "", without: str = ""
) -> Callable[[Builder[Arguments]], Callable[Arguments, Formula]]:
    """Turns `builder(network, *arguments)` into a term for "directed", "undirected" or "bipartite" networks.

    A builder that serves several terms is given each one's name and docstring, and any argument that it is `without`.
    """

    def register(builder: Builder[Arguments]) -> Callable[Arguments, Formula]:
        name = named or builder.__name__
        builder.__name__ = builder.__qualname__ = name.replace(".", "_")
        builder.__doc__ = doc or builder.__doc__
        parameters = list(inspect.signature(builder).parameters.values())[1:]
        signature = inspect.Signature([x for x in parameters if x.name != without], return_annotation=Formula)

        @functools.wraps(builder)
        def make(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Formula:
            try:
                by_name = signature.bind(*args, **kwargs).arguments
            except TypeError as error:
                raise ValueError(
                    f"Term {name}: {error}. rvjax supports {name}({', '.join(signature.parameters)})."
                    + argument_advice(name, kwargs)
                ) from None

            def build(network: Network) -> list[Statistic]:
                actual = "directed" if network.directed else "undirected"
                if kind not in ("any", actual, "bipartite" if network.second_mode is not None else ""):
                    raise ValueError(
                        f"Term {name} is for {kind} networks, but this one is {actual}: {describe(network)}."
                    )
                try:
                    statistics = builder(network, **by_name)  # type: ignore[call-arg]
                    built = list(itertools.islice(statistics, MAX_STATISTICS + 1))
                except (TypeError, ValueError) as error:
                    raise ValueError(f"Term {name}: {error}") from error
                if len(built) > MAX_STATISTICS:
                    raise ValueError(f"Term {name} has too many statistics; rvjax takes from 1 to {MAX_STATISTICS}.")
                if not built:
                    raise ValueError(f"Term {name} has no statistics left. Check its levels and its attribute.")
                return built

            return Formula((Term(name, build),))

        make.__signature__ = signature  # type: ignore[attr-defined]
        TERMS[name] = make
        return make

    return register


def alias(name: str, make: Callable[..., Formula]) -> Callable[..., Formula]:
    """Another of statnet's names for the same term."""
    TERMS[name] = make
    return make


def offset(formula: Formula) -> Formula:
    """Terms whose coefficients are fixed by the model's `offset_coef`, and not estimated."""
    return Formula(tuple(part._replace(is_offset=True) for part in formula.terms))


def interaction(first: Formula, second: Formula) -> Formula:
    """R's `first:second`: the sum over ties of the product of what a tie adds to a statistic of each.

    There is one for each pair of their statistics, with those of `first` varying fastest. Both must be
    dyad-independent, as `nodecov` and `nodematch` are.
    """
    if not (isinstance(first, Formula) and isinstance(second, Formula)):
        raise TypeError(f"interaction takes two terms, such as nodecov('age'), not {first!r} and {second!r}.")
    name = ":".join(f"({side})" if len(side.terms) > 1 else repr(side) for side in (first, second))[:_MAX_NAME]
    if any(part.is_offset for part in first.terms + second.terms):
        raise ValueError(f"Term {name}: one side alone cannot be an offset. Write offset(a:b), or offset(a) + a:b.")

    def build(network: Network) -> list[Statistic]:
        rows: list[Statistic] = []
        columns: list[Statistic] = []
        for side, built in ((first, rows), (second, columns)):
            for part in side.terms:
                built.extend(part.build(network))
                if len(rows) * max(len(columns), 1) > MAX_STATISTICS:
                    raise ValueError(f"Term {name} has too many statistics; rvjax takes from 1 to {MAX_STATISTICS}.")
        if dependent := [x.label for x in rows + columns if not isinstance(x, Covariate)]:
            raise ValueError(
                f"Term {name}: an interaction needs dyad-independent terms, as in ergm, but what a tie adds to "
                f"{dependent[0]} depends on other ties. Use that term's own attribute argument if it has one, as in "
                f"mutual(same='sex') or triangle('sex'), or write the statistic with rvjax.terms.custom."
            )
        return [Product(f"{a.label}:{b.label}", first=a, second=b, unit=a.unit * b.unit) for b in columns for a in rows]

    return Formula((Term(name, build),))

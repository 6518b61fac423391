"""Log evidences, and the comparison of models by them."""

import dataclasses
import itertools
import math
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from rvjax._core.checks import as_finite
from rvjax._core.messages import printable
from rvjax._result import export

_OF_OTHER_DATA = "were fitted to different data, so their evidences cannot be compared"
_COLUMNS = ("log_evidence", "error", "log_bayes_factor", "factor_error", "probability", "probability_error")


@dataclasses.dataclass(frozen=True, repr=False)
class Evidence:
    """A log evidence or a log Bayes factor.

    Attributes:
        value: The estimate.
        error: Its standard error, from simulation, importance sampling and quadrature together.
        warnings: What is wrong and what to change. Empty when all is well.
        data: Digests of the data whose evidence it is, by which comparisons are checked.
    """

    value: float
    error: float
    warnings: tuple[str, ...] = ()
    data: tuple[str, ...] = dataclasses.field(default=(), compare=False)

    def __repr__(self) -> str:
        return "\n".join([f"{self.value:.4f} +/- {self.error:.4f}", *(f"Warning: {text}" for text in self.warnings)])


def _differ(first: Evidence, second: Evidence) -> bool:
    """A user's own data may hold covariates too, of which one model may have more."""
    return not (set(first.data) <= set(second.data) or set(second.data) <= set(first.data))


def log_bayes_factor(first: Evidence, second: Evidence) -> Evidence:
    """The support for `first` over `second`: two results of `log_evidence` for the same data, with different keys."""
    if not isinstance(first, Evidence) or not isinstance(second, Evidence):
        raise TypeError("log_bayes_factor takes two results of rvjax.log_evidence.")
    doubt = (f"The two models seem to be ones that {_OF_OTHER_DATA}.",) * _differ(first, second)
    warnings = tuple(dict.fromkeys(doubt + first.warnings + second.warnings))
    return Evidence(first.value - second.value, math.hypot(first.error, second.error), warnings)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """What `compare` returns. Each array has an entry for each model, with the most probable first.

    Attributes:
        names: The models'.
        log_evidence: As given, with its standard `error`.
        error: Of that.
        log_bayes_factor: Against the first.
        factor_error: Its standard error.
        probability: The posterior probability, if one of these models is right.
        probability_error: Its standard error.
        warnings: Those of the evidences, each with its model's name.
    """

    names: tuple[str, ...]
    log_evidence: np.ndarray
    error: np.ndarray
    log_bayes_factor: np.ndarray
    factor_error: np.ndarray
    probability: np.ndarray
    probability_error: np.ndarray
    warnings: tuple[str, ...]

    def to_pandas(self) -> Any:
        """The table as a DataFrame, with the warnings in `attrs`."""
        return export.to_pandas(self.names, {name: getattr(self, name) for name in _COLUMNS}, self.warnings)

    def __repr__(self) -> str:
        rows: list[tuple[str, ...]] = [("", "log evidence", "log Bayes factor", "probability")]
        for name, *figures in zip(self.names, *(getattr(self, column) for column in _COLUMNS), strict=True):
            cells = "{:.3f} +/- {:.3f}|{:.3f} +/- {:.3f}|{:.3g} +/- {:.2g}".format(*figures)
            rows.append((printable(name), *cells.split("|")))
        indent, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ["  ".join([name.ljust(indent), *map(str.rjust, cells, widths)]) for name, *cells in rows]
        return "\n".join(lines + [textwrap.fill(f"Warning: {x}", 100, subsequent_indent="  ") for x in self.warnings])


def compare(
    evidences: Mapping[Any, Evidence], *, prior: Mapping[Any, float] | None = None, check_data: bool = True
) -> Comparison:
    """One table of log evidences, Bayes factors and posterior probabilities, each with its error.

    Args:
        evidences: Results of `log_evidence` by the models' names, each from a key of its own.
        prior: A positive weight for each of those names. By default they are equal.
        check_data: Whether to refuse models of different data. Turn it off for the same outcomes in another order, or
            for models of your own whose `data` hold different covariates.

    Example:
        >>> import rvjax
        >>> table = rvjax.compare({"small": rvjax.Evidence(-11.0, 0.03), "large": rvjax.Evidence(-10.0, 0.04)})
        >>> table.names, table.probability.round(2).tolist()
        (('large', 'small'), [0.73, 0.27])
    """
    if not isinstance(evidences, Mapping) or not all(isinstance(x, Evidence) for x in evidences.values()):
        raise TypeError("compare takes a dict from each model's name to its result of rvjax.log_evidence.")
    if len(evidences) < 2:
        raise ValueError(f"compare needs at least two models, but has {len(evidences)}.")
    for one, other in itertools.combinations(evidences, 2):
        if check_data and _differ(evidences[one], evidences[other]):
            raise ValueError(
                f"{one!r} and {other!r} {_OF_OTHER_DATA}. Give both the same outcomes, with the same ones missing. If "
                f"only their order or their covariates differ, pass check_data=False."
            )
    if prior is not None and (not isinstance(prior, Mapping) or set(prior) != set(evidences)):
        raise ValueError(f"prior must be a dict with a weight for each of {list(evidences)}.")
    weights = as_finite("prior", [1.0 if prior is None else prior[name] for name in evidences])
    if (weights <= 0).any():
        raise ValueError(f"prior must hold positive weights, not {prior}.")

    values, errors = np.array([(x.value, x.error) for x in evidences.values()]).T
    order = np.argsort(-values - np.log(weights), kind="stable")
    values, errors, logs = values[order], errors[order], (values + np.log(weights))[order]
    chances = np.exp(logs - np.logaddexp.reduce(logs))
    spreads = chances * np.linalg.norm((np.eye(len(order)) - chances) * errors, axis=1)
    factor_errors = np.append(0, np.hypot(errors[1:], errors[0]))
    names = tuple(str(list(evidences)[k]) for k in order)
    warnings = tuple(f"{printable(str(name))}: {text}" for name, x in evidences.items() for text in x.warnings)
    return Comparison(names, values, errors, values - values[0], factor_errors, chances, spreads, warnings)

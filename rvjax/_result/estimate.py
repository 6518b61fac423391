"""The result of `estimate` and `reduce_variance`."""

import dataclasses
from typing import Any

import jax
import numpy as np

from rvjax._core.messages import Findings, explain_status
from rvjax._core.provenance import Approximation, notes_of
from rvjax._core.pytree import Array, is_traced
from rvjax._core.remarks import Remark
from rvjax._result import display, export, intervals, modes, views
from rvjax._result.inputs import Structure
from rvjax._result.modes import Mode


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """Posterior expectations with their Monte Carlo errors. A pytree.

    The first seven attributes are shaped like one output of `g`.

    Attributes:
        mean: The reduced-variance estimate.
        mcse: Its standard error, allowing for autocorrelation and for fitting phi.
        sd: The posterior standard deviation of `g`. It is the draws' own, except that the scores correct `Langevin`'s.
        plain_mean: The average of `g` with no control variates.
        plain_mcse: Its standard error.
        variance_reduction: The paper's R: the variance of `g` over that of the controlled values.
        rhat: The R-hat of `g`: split, and for more than eight chains nested.
        draws: The draws, shaped as they were given, but with any chains first.
        scores: Their scores.
        weights: Their weights, or None.
        values: `g` at each draw.
        controlled: `g` plus its control variate at each draw. Their average is `mean`.
        phi: The trial function's coefficients, with a leading axis of terms.
        details: Choices made along the way, such as "degree", "num_simulations" and "num_sweeps",
            and the figures that the checks measured.
        status: Trouble as bits, 0 when there is none. It works under `jit`; `warnings` explains it.
        names: A label for each flattened output of `g`.
        parameter_names: A label for each flattened parameter.
        has_chains: Whether the arrays with one entry per draw start with (chains, draws).
        notes: Warnings about the data themselves.
        context: Facts about the call that made this result, which decide what its warnings advise.
        choices: What `estimate` settled before it ran, in sentences. `explain` gives them with the rest.
        approximation: That of the draws, as in `Chains`. The mcse includes it.
        is_summary: Whether it came from `rvjax.summaries`, so that its `values` are not draws of any quantity.
        is_unconstrained: Whether `draws` are in another sampler's unconstrained space, as an adapter's may be.
        carried_notes: How the notes of a model that passed through `jit` or `vmap` reach `warnings`, or None.
    """

    mean: Any
    mcse: Any
    sd: Any
    plain_mean: Any
    plain_mcse: Any
    variance_reduction: Any
    rhat: Any
    draws: Any
    scores: Any
    weights: Array | None
    values: Any
    controlled: Any
    phi: Any
    details: dict[str, Array]
    status: Array
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    parameter_names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    has_chains: bool = dataclasses.field(metadata={"static": True})
    notes: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    context: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    choices: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    approximation: Approximation | None = None
    is_summary: bool = dataclasses.field(default=False, metadata={"static": True})
    is_unconstrained: bool = dataclasses.field(default=False, metadata={"static": True})
    carried_notes: Remark | None = None

    @property
    def warnings(self) -> tuple[str, ...]:
        """What is wrong and what to change. Empty when all is well."""
        if is_traced(self.status):
            raise TypeError("warnings are not known under jit or vmap. Use status there, or return the result.")
        texts: dict[int, str] = {}
        # Of a batch of results, the first with each trouble speaks for all.
        for index, status in np.ndenumerate(np.asarray(self.status)):
            if new := int(status) & ~sum(texts):
                one = jax.tree.map(lambda leaf, index=index: np.asarray(leaf)[index], self)
                texts |= explain_status(new, one._findings())
        return notes_of(self) + tuple(texts.values())

    @property
    def modes(self) -> tuple[Mode, ...]:
        """The posterior's separate modes, with the heaviest first. Empty unless warm-up found several.

        Each has a `weight` with its `mcse`, and the parameters' `mean` and `sd` inside it.
        """
        return modes.modes_of(self)

    def _findings(self) -> Findings:
        return Findings({**self.details, **views.columns(self)}, self.context, self.names, self.parameter_names)

    def explain(self) -> str:
        """Every automatic choice behind this result, in plain words: the plan, then what pilots and the fit found."""
        return "\n".join([*self.choices, *display.measured_choices(self.names, self.details)])

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The equal-tailed credible interval: its lower and upper ends, each shaped like `mean`.

        They are quantiles of the draws, with no control variates. `summaries.quantiles` gives a parameter's more
        precisely, and with an mcse.
        """
        low, high = map(Structure.of(self.mean, 0).unflatten, intervals.credible(self, level))
        return low, high

    def _table(self) -> dict[str, np.ndarray]:
        ends = zip(display.ENDS, intervals.credible(self, 0.95), strict=True) if intervals.has_interval(self) else ()
        return views.columns(self) | dict(ends)

    def to_pandas(self) -> Any:
        """The summary table as a DataFrame, with a row for each of `names` and the warnings in `attrs`."""
        return export.to_pandas(self.names, self._table(), self.warnings)

    def to_arviz(self) -> Any:
        """An ArviZ `InferenceData` (0.x) or `DataTree` (1.x), with a variable for each quantity.

        Its "posterior" holds the values of `g`. Controlled values are not posterior draws, so they
        have a group of their own, "controlled". Scores and weights go in "sample_stats".
        """
        return export.to_arviz(self)

    def _is_printable(self) -> bool:
        return isinstance(self.status, jax.Array | np.ndarray) and not is_traced(self) and self.status.ndim == 0

    def _on_modes(self) -> list[str]:
        return modes.in_words(self.modes, self.parameter_names)

    def __repr__(self) -> str:
        if not self._is_printable():
            return f"Estimate(mean={self.mean!r}, mcse={self.mcse!r}, status={self.status!r})"
        return display.as_text(self.names, self._table(), self.details, self.warnings, self._on_modes())

    def _repr_html_(self) -> str | None:
        if not self._is_printable():
            return None
        return display.as_html(self.names, self._table(), self.details, self.warnings, self._on_modes())

"""The results of `estimate_each`."""

from collections.abc import Iterable, Sequence
from typing import Any, overload

import numpy as np

from rvjax._core.extras import require
from rvjax._core.pytree import float_dtype
from rvjax._core.reports import ReductionReport, as_details
from rvjax._core.status import Status
from rvjax._result.estimate import Estimate
from rvjax._result.inputs import Structure

_MOST_LISTED = 10


class Estimates(Sequence[Estimate]):
    """What `estimate_each` returns: an `Estimate` for each model, in their order."""

    def __init__(self, results: Iterable[Estimate]) -> None:
        self._results = tuple(results)

    def __len__(self) -> int:
        return len(self._results)

    @overload
    def __getitem__(self, index: int) -> Estimate: ...

    @overload
    def __getitem__(self, index: slice) -> "Estimates": ...

    def __getitem__(self, index: int | slice) -> "Estimate | Estimates":
        return Estimates(self._results[index]) if isinstance(index, slice) else self._results[index]

    def to_pandas(self) -> Any:
        """Their tables in one, indexed by the model's place and the output's name, with its `status` and `warnings`."""
        pandas, tables = require("pandas", "pandas"), [one.to_pandas() for one in self]
        for one, table in zip(self, tables, strict=True):
            table["status"], table["warnings"] = int(one.status), " ".join(table.attrs.pop("warnings"))
        return pandas.concat(tables, keys=range(len(tables)), names=["model", "name"]) if tables else pandas.DataFrame()

    def __repr__(self) -> str:
        troubled = [(place, texts[0]) for place, one in enumerate(self) if (texts := one.warnings)]
        lines = [f"{len(self)} estimate(s), {len(troubled)} with warnings. to_pandas() gives them all in one table."]
        return "\n".join(lines + [f"Model {place}: {text}" for place, text in troubled[:_MOST_LISTED]])


def without_a_fit(outputs: Structure, names: tuple[str, ...], parameter_names: tuple[str, ...], why: str) -> Estimate:
    """An entry whose figures are all NaN."""
    unknown = outputs.unflatten(np.full(outputs.size, np.nan, float_dtype()))
    details = as_details(ReductionReport(np.zeros((), np.int32), np.zeros((), np.int32)))
    status = np.asarray(Status.NOT_FITTED.value, np.int32)
    table = dict.fromkeys(("mean", "mcse", "sd", "plain_mean", "plain_mcse", "variance_reduction", "rhat"), unknown)
    absent: dict[str, Any] = dict.fromkeys(("draws", "scores", "weights", "values", "controlled", "phi"))
    labels: dict[str, Any] = {"names": names, "parameter_names": parameter_names, "notes": (why,)}
    return Estimate(**table, **absent, **labels, details=details, status=status, has_chains=True)

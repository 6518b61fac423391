"""An item network's couplings as labelled matrices."""

import dataclasses
from typing import Any

import numpy as np

from rvjax._core.extras import require


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Couplings:
    """Symmetric DataFrames, with the items on both sides. Those from `inclusion` to `is_bound` need a `SpikeAndSlab`.

    Attributes:
        mean: The posterior means, with 0 on the diagonal. With selection they average over the edge's absence too.
        sd: The posterior standard deviations.
        mcse: The means' Monte Carlo errors.
        probability_positive: Each coupling's posterior probability of being above zero, with NaN on the diagonal.
        warnings: Those of the result.
        low: The lower ends of the 95% credible intervals.
        high: Their upper ends.
        inclusion: The posterior probability of not being zero, or None without selection.
        inclusion_mcse: Its Monte Carlo error.
        bayes_factor: For the edge against none: its posterior odds over its prior odds.
        bayes_factor_mcse: Its Monte Carlo error, or NaN for a bound.
        is_bound: Where the run is too short to resolve the Bayes factor. The true one is then further from 1.
        thresholds: The same figures in one table, with a row for each threshold, or for a difference each step.
        is_difference: Whether these are differences between two groups.
    """

    mean: Any
    sd: Any
    mcse: Any
    probability_positive: Any
    warnings: tuple[str, ...] = ()
    low: Any = None
    high: Any = None
    inclusion: Any = None
    inclusion_mcse: Any = None
    bayes_factor: Any = None
    bayes_factor_mcse: Any = None
    is_bound: Any = None
    thresholds: Any = None
    is_difference: bool = False

    def to_pandas(self) -> Any:
        """One table, with a row for each pair of items and the warnings in `attrs`."""
        upper, items = np.triu_indices(len(self.mean), 1), self.mean.index
        matrices = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        columns = {
            name: x.to_numpy()[upper] for name, x in matrices.items() if name != "thresholds" and np.ndim(x) == 2
        }
        table = require("pandas", "pandas").DataFrame({"first": items[upper[0]], "second": items[upper[1]]} | columns)
        table.attrs["warnings"] = self.warnings
        return table

    def __repr__(self) -> str:
        title, chances = "Probability of being positive", self.probability_positive
        if self.inclusion is not None:
            title, chances = "Inclusion probability", self.inclusion
        tables = (f"Mean\n{self.mean.round(2)}", f"{title}\n{chances.round(2)}")
        return "\n\n".join([*tables, *(f"Warning: {text}" for text in self.warnings)])

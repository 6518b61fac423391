"""An Ising network's couplings as labelled matrices."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from rvjax._core.extras import require


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Couplings:
    """Symmetric DataFrames, with the items on both sides.

    Attributes:
        mean: The posterior means, with 0 on the diagonal.
        sd: The posterior standard deviations.
        mcse: The means' Monte Carlo errors.
        probability_positive: Each coupling's posterior probability of being above zero, with NaN on the diagonal.
        warnings: Those of the result.
    """

    mean: Any
    sd: Any
    mcse: Any
    probability_positive: Any
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        tables = (f"Mean\n{self.mean.round(2)}", f"Probability of being positive\n{self.probability_positive.round(2)}")
        return "\n\n".join([*tables, *(f"Warning: {text}" for text in self.warnings)])


def items_of(parameter_names: Sequence[str]) -> list[str]:
    items = [name[len("threshold[") : -1] for name in parameter_names if name.startswith("threshold[")]
    if len(items) < 2 or len(parameter_names) != len(items) * (len(items) + 1) // 2:
        raise ValueError(f"couplings needs the result of an IsingNetwork, not one for {parameter_names[:3]}.")
    return items


def as_matrix(items: list[str], values: ArrayLike, diagonal: float = 0.0) -> Any:
    """From a value for each parameter."""
    matrix = np.full((len(items),) * 2, diagonal)
    upper = np.triu_indices(len(items), 1)
    matrix[upper] = matrix.T[upper] = np.asarray(values)[len(items) :]
    return require("pandas", "pandas").DataFrame(matrix, index=items, columns=items)

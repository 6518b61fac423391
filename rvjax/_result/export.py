"""Results as pandas and ArviZ objects."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from rvjax._core.extras import require
from rvjax._result import views


def to_pandas(names: Sequence[str], columns: Mapping[str, np.ndarray], warnings: tuple[str, ...]) -> Any:
    table = require("pandas", "pandas").DataFrame(columns, index=list(names))
    table.attrs["warnings"] = warnings
    return table


def _variables(result: Any, tree: Any) -> dict[str, np.ndarray]:
    """One array (chains, draws, ...) for each name, or for each leaf of a pytree."""
    if hasattr(tree, "shape"):
        return dict(zip(result.names, np.moveaxis(views.per_draw(result, tree), 2, 0), strict=True))
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): np.asarray(leaf if result.has_chains else leaf[None])
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def to_arviz(result: Any) -> Any:
    arviz = require("arviz", "arviz")
    statistics = {"score": views.per_draw(result, result.scores)}
    if result.weights is not None:
        statistics["weight"] = views.per_draw(result, result.weights)[..., 0]
    # A DataTree reads "/" as a path, and both versions keep two names for the axes.
    groups = {
        group: {name.replace("/", "\u2215") + "_" * (name in ("chain", "draw")): x for name, x in variables.items()}
        for group, variables in (
            ("posterior", _variables(result, result.values)),
            ("controlled", _variables(result, result.controlled)),
            ("sample_stats", statistics),
        )
    }
    layout = {"coords": {"parameter": list(result.parameter_names)}, "dims": {"score": ["parameter"]}}
    attrs = {"inference_library": "rvjax", "warnings": "\n".join(result.warnings)}
    attrs |= {} if result.weights is None else {"weighted": "by the variable weight in sample_stats"}
    datasets = {
        group: arviz.dict_to_dataset(variables, attrs=attrs, **(layout if group == "sample_stats" else {}))
        for group, variables in groups.items()
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return require("xarray", "arviz").DataTree.from_dict(datasets)

"""Input checks whose errors name the cause and the fix."""

import operator
from typing import Any

import jax
import numpy as np

from rvjax._core.pytree import Array, is_traced

MAX_NUMBERS = 2**29


def as_count(name: str, value: Any, minimum: int = 1) -> int:
    """`value` as an int of at least `minimum`."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a whole number, but it is {value!r}.")
    count = operator.index(value)
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but it is {count}.")
    return count


def check_optional_count(name: str, value: Any) -> None:
    if value is not None:
        as_count(name, value)


def check_role(name: str, value: Any, role: type, example: str) -> None:
    if not isinstance(value, role):
        raise TypeError(f"{name} must be an object such as rvjax.{example}(), not {value!r}.")


def as_real(name: str, value: Any) -> Array:
    """`value` as an array of real numbers, in NumPy unless it is traced."""
    if is_traced(value):
        return jax.numpy.asarray(value)
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill or remove them.")
    try:
        is_pandas = hasattr(value, "isna") and hasattr(value, "to_numpy")
        array = np.asarray(value)
        if is_pandas and array.dtype == object:
            array = value.astype("Float64").to_numpy(float, na_value=np.nan)
        if array.dtype.kind in "OV":
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of real numbers ({error}).") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, but its dtype is {array.dtype}.")
    return array


def as_finite(name: str, value: Any) -> Array:
    """`as_real`, refusing NaN and infinity. Traced values pass, since they are unknown."""
    array = as_real(name, value)
    if not is_traced(array) and not np.isfinite(array).all():
        bad = np.argwhere(np.atleast_1d(~np.isfinite(array)))
        where = tuple(bad[0].tolist())
        raise ValueError(
            f"{name} must be finite, but it has {len(bad)} NaN or infinite value(s), the first "
            f"({np.atleast_1d(array)[where]}) at index {where}. Correct or remove them."
        )
    return array


def as_precision(value: Any) -> float:
    share = as_finite("precision", value)
    if share.shape or share.dtype.kind != "f" or not 0 < share < 1:
        raise ValueError(
            f"precision is the mcse to reach, as a share of the posterior sd. It must be one number between 0 and 1, "
            f"such as 0.02, not {value!r}. For an error in the parameters' own units, pass target_mcse."
        )
    return float(share)


def as_tree(name: str, tree: Any) -> Any:
    """Checked arrays. A list of numbers, or of such lists, is one array."""

    def is_array(node: Any) -> bool:
        return isinstance(node, list) and bool(node) and all(np.isscalar(x) for x in jax.tree.leaves(node))

    checked = jax.tree.map_with_path(
        lambda path, leaf: as_finite(name + jax.tree_util.keystr(path), leaf), tree, is_leaf=is_array
    )
    if not jax.tree.leaves(checked):
        raise ValueError(f"{name} holds no arrays.")
    return checked


def as_binary(name: str, value: Any) -> np.ndarray:
    """Booleans from -1/+1, from 0/1 or from booleans."""
    values = np.asarray(as_finite(name, value))
    found = set(np.unique(values).tolist())
    if not (found <= {-1, 1} or found <= {0, 1}):
        raise ValueError(f"{name} must hold -1/+1, 0/1 or booleans, but it holds {sorted(found)[:6]}. Recode it.")
    return values > 0


def is_covariance(matrix: np.ndarray, asymmetry: float = 1e-4, least: float = 1e-6) -> bool:
    """Symmetric and positive definite, judged on its correlations. The defaults allow for float32 arithmetic."""
    if not np.isfinite(matrix).all() or (matrix.diagonal() <= 0).any():
        return False
    correlation = matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    return bool(np.allclose(correlation, correlation.T, atol=asymmetry) and np.linalg.eigvalsh(correlation)[0] > least)


def column_names(table: Any, count: int) -> list[str]:
    """A DataFrame's own names, or beta[0], beta[1] and so on."""
    return [str(name) for name in getattr(table, "columns", (f"beta[{i}]" for i in range(count)))]


def check_memory(what: str, numbers: int, fix: str) -> None:
    """Refuses one array of more than `MAX_NUMBERS` numbers, 2 GiB in float32."""
    if numbers > MAX_NUMBERS:
        raise ValueError(f"{what} would need {numbers:,} numbers in memory; the limit is {MAX_NUMBERS:,}. {fix}")

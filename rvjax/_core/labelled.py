"""Draws that carry their own names: ArviZ's, xarray's and pandas' objects. None of those libraries is imported."""

import collections
import itertools
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from rvjax._core.checks import as_finite, as_real
from rvjax._core.provenance import Provenance
from rvjax._core.pytree import namespace

_CHAIN_COLUMNS = ("chain", ".chain", "chain__")  # as ArviZ, R's posterior and CmdStanPy call them
_DRAW_COLUMNS = ("draw", ".iteration", "iter__", ".draw", "draw__")
_LOG_WEIGHT = ".log_weight"  # R's posterior reserves it
_DIVERGENCES = ("divergent__", "diverging")
_STAN_COLUMNS = {"lp__", "accept_stat__", "stepsize__", "treedepth__", "n_leapfrog__", "divergent__", "energy__"}
_STAN_COLUMNS |= {"int_time__", "lp_approx__", "path__", "log_p__", "log_g__", "chain__", "iter__", "draw__"}
_EXPORTED = "The result that these draws came from warned: "


class Labelled(NamedTuple):
    values: Any  # an array, or an OrderedDict of them, which start with (chains, draws) or (draws,)
    labels: tuple[str, ...] | None  # of the flattened entries of one draw, if they have any
    has_chains: bool
    rows: np.ndarray | None = None  # (chains, draws): where each draw stood in a table that was split into chains
    weights: Any = None  # shaped like the axes that `values` start with
    provenance: Provenance | None = None

    def regroup(self, array: Any) -> Any:
        """An array with an entry for each row of that table, split in the same way."""
        is_by_row = self.rows is not None and np.shape(array)[:1] == (self.rows.size,)
        return np.asarray(array)[self.rows] if is_by_row else array

    def columns(self) -> np.ndarray:
        """With all the entries of a draw on the last axis."""
        arrays = jax.tree.leaves(self.values)
        return namespace(arrays).concatenate([x.reshape(*x.shape[: 1 + self.has_chains], -1) for x in arrays], axis=-1)


def is_result(draws: Any) -> bool:
    """Whether it is an `Estimate` or `Chains`, which lie above this layer."""
    return hasattr(draws, "parameter_names") and hasattr(draws, "status")


def read(name: str, draws: Any, by_chain: bool = True, only: Collection[str] = ()) -> Labelled | None:
    """None for anything that is read by position. Without `by_chain`, a table keeps its rows as they are.

    If `only` names some of its variables or columns, the others are left unread, so they may hold anything.
    """
    if isinstance(draws, Labelled):
        return draws
    if is_result(draws):
        return _from_result(name, draws, only)
    if type(draws).__name__ in ("InferenceData", "DataTree"):
        if "posterior" not in draws and not getattr(draws, "data_vars", None):
            raise ValueError(f"{name} has no posterior group. Pass the group that holds the draws.")
        return _from_dataset(name, draws.get("posterior", draws), _sample_stats(draws), only)
    if hasattr(draws, "data_vars"):
        return _from_dataset(name, draws, {}, only)
    if hasattr(draws, "dims") and hasattr(draws, "coords"):
        return _from_array(name, draws) if _leading(draws) else None
    return _from_table(name, draws, by_chain, only) if hasattr(draws, "columns") and hasattr(draws, "iloc") else None


def _from_result(name: str, result: Any, only: Collection[str]) -> Labelled:
    if result.draws is None:
        raise ValueError(f"{name} is a result that was stored without its draws. Pass one that has them.")
    provenance = Provenance.of_result(result)
    values, labels = result.draws, result.parameter_names
    # A model's parameter is the variable of that name, and not its logarithm that the sampler moved.
    if only and provenance.is_unconstrained and set(only) <= set(result.names):
        values, labels = result.values, result.names
    has_chains = getattr(result, "has_chains", True)
    weights = getattr(result, "weights", None)
    return Labelled(values, tuple(labels), has_chains, None, weights, provenance)


def _stans_own(keys: Iterable[Any]) -> set[Any]:
    """Stan keeps all names that end in two underscores for itself. Elsewhere they may be PyMC's, such as "sd_log__"."""
    keys = set(keys)
    return {key for key in keys if str(key).endswith("__")} if keys & _STAN_COLUMNS else set()


def _divergences(columns: Any) -> Provenance | None:
    """From a table, or a mapping of xarray's variables, if it records them."""
    for key in _DIVERGENCES:
        if key in columns:
            count = (as_finite(key, columns[key]) > 0).sum()
            return Provenance.of_divergences(count, ("stan",) * (key == "divergent__"))
    return None


def _sample_stats(data: Any) -> dict[Any, Any]:
    """That group's variables. A DataTree's posterior still knows its siblings."""
    if "sample_stats" not in data and getattr(data, "name", None) == "posterior" and data.parent is not None:
        data = data.parent
    return dict(data["sample_stats"].data_vars) if "sample_stats" in data else {}


def _from_dataset(name: str, dataset: Any, statistics: dict[Any, Any], only: Collection[str]) -> Labelled | None:
    variables = dict(dataset.data_vars)
    unread = _stans_own(variables) - set(only)
    found = _from_variables(name, {key: variables[key] for key in _wanted(variables, only) if key not in unread})
    if found is None:
        return None
    found = found._replace(provenance=_divergences(statistics | {key: variables[key] for key in unread}))
    if dataset.attrs.get("inference_library") != "rvjax":
        return found
    # What `Estimate.to_arviz` wrote.
    warnings = dataset.attrs.get("warnings", "").splitlines()
    notes = tuple(text if text.startswith(_EXPORTED) else _EXPORTED + text for text in warnings)
    found = found._replace(provenance=(found.provenance or Provenance())._replace(notes=notes))
    if "weight" in statistics and found.has_chains:
        weights = statistics["weight"].sel(chain=dataset["chain"], draw=dataset["draw"]).transpose("chain", "draw")
        return found._replace(weights=weights.to_numpy())
    if dataset.attrs.get("weighted"):
        raise ValueError(f"{name} has weights, in the group sample_stats. Pass all that to_arviz returned.")
    return found


def _wanted(keys: Iterable[Any], only: Collection[str]) -> list[Any]:
    """All of them, unless they can supply every one of `only`."""
    stems = [{name, name.partition("[")[0]} for name in only]
    chosen = [key for key in keys if any(str(key) in own for own in stems)]
    return chosen if stems and all(own & set(map(str, chosen)) for own in stems) else list(keys)


def _leading(array: Any) -> tuple[str, ...]:
    """`arviz.extract` stacks the chains and draws into one axis, "sample"."""
    return next((dims for dims in (("chain", "draw"), ("draw",), ("sample",)) if set(dims) <= set(array.dims)), ())


def _entries(array: Any) -> list[str]:
    """The coordinates of each entry of one draw."""
    coordinates = [map(str, array[dim].to_index()) for dim in array.dims if dim not in _leading(array)]
    return [", ".join(entry) for entry in itertools.product(*coordinates)]


def labels_of(variables: dict[Any, Any]) -> tuple[str, ...]:
    """For xarray's variables, such as "beta[age]"."""
    return tuple(f"{key}[{x}]" if x else str(key) for key, array in variables.items() for x in _entries(array))


def _from_variables(name: str, variables: dict[Any, Any]) -> Labelled | None:
    layouts = {_leading(array) for array in variables.values()}
    if layouts <= {()}:
        return None
    if len(layouts) > 1:
        raise ValueError(f"Every variable in {name} needs the dimensions chain and draw. Drop those that lack them.")
    (leading,) = layouts
    values = collections.OrderedDict(
        (str(key), as_finite(f"{name}[{key!r}]", x.transpose(*leading, ...).to_numpy())) for key, x in variables.items()
    )
    return Labelled(values, labels_of(variables), len(leading) == 2)


def _from_array(name: str, array: Any) -> Labelled:
    leading = _leading(array)
    array = array.transpose(*leading, ...)
    is_named = array.ndim == len(leading) + 1 and array[array.dims[-1]].dtype.kind in "OUT"
    labels = tuple(_entries(array)) if is_named else None
    if not is_named and array.name is not None:
        labels = labels_of({array.name: array})
    return Labelled(as_finite(name, array.to_numpy()), labels, len(leading) == 2)


def _from_table(name: str, table: Any, by_chain: bool, only: Collection[str]) -> Labelled:
    if set(table.index.names) & set(_CHAIN_COLUMNS):
        table = table.reset_index()
    chain, step = (
        next((x for x in known if x in table.columns and x not in only), None)
        for known in (_CHAIN_COLUMNS, _DRAW_COLUMNS)
    )
    flags = {key: table[key] for key in _DIVERGENCES if key in table.columns and key not in only}
    flags = {key: column for key, column in flags.items() if column.isin([0, 1]).all()}
    unread = {*_CHAIN_COLUMNS, *_DRAW_COLUMNS, _LOG_WEIGHT, *flags, *_stans_own(table.columns)} - set(only)
    kept = table.loc[:, table.columns.isin([key for key in _wanted(table.columns, only) if key not in unread])]
    values = as_finite(name, kept)
    labels = None if kept.columns.dtype.kind in "iu" else tuple(map(str, kept.columns))
    weights = None
    if _LOG_WEIGHT in table.columns:
        logs = as_real(_LOG_WEIGHT, table[_LOG_WEIGHT])
        weights = np.exp(logs - logs.max())
    if chain is None or not by_chain:
        return Labelled(values, labels, False, None, weights, _divergences(flags))
    lengths = table[chain].value_counts(dropna=False)
    if lengths.nunique() > 1:
        raise ValueError(f"The chains in {name} have from {lengths.min()} to {lengths.max()} rows. Make them equal.")
    rows = np.lexsort([table[step or chain].to_numpy(), table[chain].factorize(sort=True)[0]]).reshape(len(lengths), -1)
    return Labelled(values[rows], labels, True, rows, None if weights is None else weights[rows], _divergences(flags))

"""Splits Stan's tables into chains, drops their warm-up, and pairs each diagnostic table with its output."""

from typing import Any

import numpy as np

from rvjax._core.checks import as_real
from rvjax._core.pytree import Array

_LOADING = 'Load each file with pandas.read_csv(path, comment="#").'
_FINGERPRINT = ("lp__", "accept_stat__", "stepsize__", "n_leapfrog__", "energy__")
_MIN_STEADY_ROWS = 4  # with one step size. Warm-up changes it at every iteration


def model_columns(table: Any) -> list[str]:
    """Stan keeps names that end in two underscores for itself, and none of its names starts with a dot, as R's do."""
    return [column for column in table.columns if not (str(column).endswith("__") or str(column).startswith("."))]


def paired_chains(diagnostics: Any, output: Any, burn_in: int | None) -> list[tuple[Any, Any]]:
    """For each chain, the rows after warm-up of its diagnostic table and of its output."""
    tables = _as_tables("diagnostics", diagnostics)
    outputs = _as_tables("output", output)
    if not _has_gradients(tables[0]):
        raise ValueError(
            "diagnostics has no columns p_* and g_* for its parameters. Pass all columns of the diagnostic file first, "
            "and the output second. CmdStan writes that file when given output diagnostic_file=..., for HMC and NUTS."
        )
    if _has_gradients(outputs[0]):
        raise ValueError("output is a diagnostic table, whose parameters are unconstrained. Pass Stan's usual output.")
    chains = [chain for table in tables for chain in _after_warmup(table, burn_in)]
    if len({len(chain) for chain in chains}) > 1:
        raise ValueError(
            f"After warm-up the chains have {[len(chain) for chain in chains]} rows. Leave out any that did not finish."
        )
    if len({as_real("diagnostics", chain[model_columns(chain)]).tobytes() for chain in chains}) < len(chains):
        raise ValueError("diagnostics holds the same chain twice. Pass each file once, and give each chain its own id.")
    return [(chain, _same_rows(chain, number, outputs)) for number, chain in enumerate(chains, 1)]


def _as_tables(name: str, tables: Any) -> list[Any]:
    tables = list(tables) if isinstance(tables, list | tuple) else [tables]
    if not tables or not all(hasattr(table, "columns") and hasattr(table, "iloc") for table in tables):
        raise TypeError(f"{name} must be a DataFrame, or a list with one for each chain. {_LOADING}")
    for table in tables:
        if "lp__" not in table.columns or not len(table):
            raise ValueError(f"{name} needs Stan's column lp__, and at least one row. {_LOADING}")
        if list(table.columns) != list(tables[0].columns):
            raise ValueError(f"The tables in {name} have different columns. Pass the chains of one run.")
        if table["lp__"].dtype.kind not in "fi":
            raise ValueError(f"{name} holds text, such as Stan's comments. {_LOADING}")
    chain = next((name for name in ("chain__", ".chain") if name in tables[0].columns), None)
    if chain is None:
        return tables
    return [part for table in tables for _, part in table.groupby(chain, sort=False, dropna=False)]


def _has_gradients(table: Any) -> bool:
    """A parameter may itself be called "g_x", so the columns are told apart by their places."""
    columns = list(map(str, model_columns(table)))
    if not columns or len(columns) % 3:
        return False
    # pandas gives a repeated name a suffix.
    return all(p.startswith(f"p_{x}") and g.startswith(f"g_{x}") for x, p, g in np.reshape(columns, (3, -1)).T)


def _after_warmup(table: Any, burn_in: int | None) -> list[Any]:
    """A chain is a stretch of rows with one step size, so a table of several chains end to end gives each."""
    if "stepsize__" not in table.columns:
        raise ValueError("diagnostics lacks the column stepsize__, which shows the warm-up. Pass all of its columns.")
    if table.iloc[-1].isna().any():
        raise ValueError("The last row of a diagnostic table is incomplete. Wait for Stan to finish, or drop that row.")
    changes = np.flatnonzero(np.diff(as_real("stepsize__", table["stepsize__"]))) + 1
    stretches = zip([0, *changes], [*changes, len(table)], strict=True)
    steady = [(start, end) for start, end in stretches if end - start >= _MIN_STEADY_ROWS]
    if not steady and burn_in is None:
        raise ValueError(
            "The step size never settles, as with stepsize_jitter, so it does not show where warm-up ends. Pass "
            "burn_in: the number of warm-up rows in each diagnostic table, which is 0 unless save_warmup was set."
        )
    if steady and steady[-1][1] < len(table):
        raise ValueError("A diagnostic table ends during warm-up. Leave out the chain that did not finish.")
    chains = []
    first = 0
    for start, end in steady or [(0, len(table))]:
        if (burn_in or 0) >= end - first:
            raise ValueError(f"burn_in must be below the {end - first} rows of a chain, but it is {burn_in}.")
        chains.append(table.iloc[max(start, first + (burn_in or 0)) : end])
        first = end
    return chains


def _same_rows(chain: Any, number: int, outputs: list[Any]) -> Any:
    """Both files have the sampler's columns, which find a chain whatever the order of chains or the warm-up kept."""
    shared = [name for name in _FINGERPRINT if name in chain.columns and name in outputs[0].columns]
    wanted = as_real("diagnostics", chain[shared])
    matches = []
    for table in outputs:
        found = as_real("output", table[shared])
        for start in np.flatnonzero(_agree(found[: max(0, len(found) - len(wanted) + 1)], wanted[0])):
            if _agree(found[start : start + len(wanted)], wanted).all():
                matches.append(table.iloc[start : start + len(wanted)])
    if not matches:
        raise ValueError(
            f"No rows of output have the lp__ of chain {number} in diagnostics. Pass both files of each chain of one "
            f"run, with their rows in Stan's order. If output has lost its first draws, drop those with burn_in."
        )
    if len(matches) > 1:
        raise ValueError(f"Chain {number} fits output in several places. Pass each file once, with all of its columns.")
    return matches[0]


def _agree(one: Array, other: Array) -> np.ndarray:
    """For each row, to the six digits that Stan writes unless told otherwise."""
    return np.all(np.isclose(one, other, rtol=1e-5, atol=0, equal_nan=True), axis=-1)

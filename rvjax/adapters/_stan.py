"""CmdStan runs, from the tables that pandas loads."""

import collections
import dataclasses
import itertools
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from rvjax._controls.base import Control
from rvjax._controls.polynomial import Polynomial
from rvjax._core.checks import as_count, as_real
from rvjax._result.estimate import Estimate
from rvjax._result.reduce import reduce_variance
from rvjax.adapters._runs import values_of, with_run_flags
from rvjax.adapters._stan_tables import model_columns, paired_chains

# An entry of an array, as CmdStan writes it and as CmdStanPy and CmdStanR rename it.
_ENTRY = re.compile(r"(?P<stem>[^.\[]+)(?:\.(?P<dotted>\d+(?:\.\d+)*)|\[(?P<listed>\d+(?:, ?\d+)*)\])")

Entries = dict[tuple[int, ...], str]  # a variable's columns, by Stan's indices


def from_stan(
    diagnostics: Any,
    output: Any,
    g: Callable[[Any], Any] | None = None,
    *,
    burn_in: int | None = None,
    control: Control = Polynomial(),
) -> Estimate:
    """Reduced-variance means of a Stan model's parameters, transformed parameters and generated quantities.

    The control variates live in Stan's unconstrained space, as do the result's `draws` and `scores`. The result warns
    of divergences. Load each file with `pandas.read_csv(path, comment="#")`.

    Args:
        diagnostics: The diagnostic file's table, which holds the gradients, or a list with one for each chain.
        output: The output file's table, or a list of them, or CmdStanPy's `fit.draws_pd()`.
        g: A JAX function of one draw, which is a dict of the output's variables as arrays. By default those variables.
        burn_in: Rows to drop from the start of each diagnostic table. Saved warm-up is dropped in any case, if the
            step size shows it. With `stepsize_jitter` it does not, and `burn_in` is needed.
        control: As in `reduce_variance`.
    """
    chains = paired_chains(diagnostics, output, None if burn_in is None else as_count("burn_in", burn_in, 0))
    gradients, outputs = zip(*chains, strict=True)
    # After the sampler's own columns come the positions, the momenta and the gradients of the potential.
    positions, _, slopes = np.reshape(model_columns(gradients[0]), (3, -1)).tolist()
    draws = _stack(gradients, positions)
    scores = -_stack(gradients, slopes)

    variables = _group(model_columns(outputs[0]))
    samples = collections.OrderedDict((name, _as_array(outputs, entries)) for name, entries in variables.items())
    values, notes = values_of(g, "g(variables)", samples)
    result = reduce_variance(draws, scores, values, control=control, has_chains=True)

    names = result.names
    if g is None:
        names = tuple(_label(name, index) for name in values for index in sorted(variables[name]))
    parameter_names = tuple(
        _unconstrained_label(column, draws[..., place], variables, samples) for place, column in enumerate(positions)
    )
    result = dataclasses.replace(result, names=names, parameter_names=parameter_names, notes=notes)
    # Static HMC does not record divergences.
    num_divergent = (_stack(gradients, ["divergent__"]) > 0).sum() if "divergent__" in gradients[0].columns else None
    return with_run_flags(result, ("stan", "from_stan"), num_divergent, unconstrained=True)


def _stack(tables: tuple[Any, ...], columns: list[str]) -> np.ndarray:
    """(chains, draws, columns)."""
    return np.stack([as_real("Stan's table", table[columns]) for table in tables]).astype(float)


def _parse(column: str) -> tuple[str, tuple[int, ...]]:
    """The variable, and the entry's indices. The parts of a tuple or a complex number are variables of their own."""
    if not (match := _ENTRY.fullmatch(column)):
        return column, ()
    return match["stem"], tuple(map(int, re.findall(r"\d+", match["dotted"] or match["listed"])))


def _label(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{','.join(map(str, index))}]" if index else name


def _shape(entries: Entries) -> tuple[int, ...]:
    return tuple(map(max, zip(*entries, strict=False)))


def _group(columns: list[str]) -> dict[str, Entries]:
    """Whole arrays. Where only some of an array's columns were kept, each is a variable of its own."""
    found: dict[str, Entries] = {}
    for column in columns:
        name, index = _parse(column)
        found.setdefault(name, {})[index] = column
    variables: dict[str, Entries] = {}
    for name, entries in found.items():
        if set(entries) == set(itertools.product(*(range(1, size + 1) for size in _shape(entries)))):
            variables[name] = entries
        else:
            variables |= {_label(name, index): {(): column} for index, column in entries.items()}
    return variables


def _as_array(tables: tuple[Any, ...], entries: Entries) -> np.ndarray:
    """Stan writes the first index fastest, so the columns are sorted by their indices."""
    columns = _stack(tables, [entries[index] for index in sorted(entries)])
    return columns.reshape(*columns.shape[:2], *_shape(entries))


def _unconstrained_label(
    column: str, draws: np.ndarray, variables: dict[str, Entries], samples: dict[str, np.ndarray]
) -> str:
    """Stan gives a parameter and its transform the same name, which would mislabel summaries of the transform."""
    name, index = _parse(column)
    if index in variables.get(name, ()) and np.allclose(samples[name][..., *np.subtract(index, 1)], draws, 1e-5, 0):
        return _label(name, index)
    return _label(f"{name}_unconstrained", index)

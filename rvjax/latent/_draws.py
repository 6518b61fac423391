"""Posterior draws of something with a row for each time or group."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.extras import require
from rvjax._core.messages import Findings, messages
from rvjax._core.pytree import Array, Pytree, is_traced
from rvjax._core.remarks import Remark
from rvjax._inputs.dates import Clock
from rvjax.models._picking import Trouble


class Layout(NamedTuple):
    labels: np.ndarray
    rows: str  # what a row is: "time", "group" or "row"
    name: str
    entries: tuple[str, ...] = ()  # names for a vector's
    is_categorical: bool = False
    clock: Clock = Clock()


class Draws(Pytree):
    """Posterior draws of hidden states or of new data, with their times or groups.

    It is a pytree, so it can leave `jit` and `vmap`. Axes that `vmap` adds come first, and the summaries keep them.

    Attributes:
        values: Shaped (draws, rows, ...), or a pytree of such arrays if the states are one.
    """

    static = ("_ranks", "_num_states")
    _num_states = 0  # where the model names them
    _status: Array | int | None = None
    _warnings = Remark(())

    def __init__(self, values: Any, layout: Layout | Remark, trouble: Trouble | None = None) -> None:
        self.values = values
        if trouble is not None:
            self._warnings = Remark(trouble.texts)
            self._status = trouble.status
        self._layout = layout if isinstance(layout, Remark) else Remark(layout)
        self._num_states = len(self._layout.example.entries)
        self._ranks = tuple(leaf.ndim for leaf in jax.tree.leaves(values))

    def layout(self) -> Layout:
        return self._layout.value

    def _over_draws(self, summary: Callable[[Array, int], Array]) -> Any:
        leaves, structure = jax.tree.flatten(self.values)
        summaries = [summary(x, x.ndim - rank) for x, rank in zip(leaves, self._ranks, strict=True)]
        return jax.tree.unflatten(structure, summaries)

    @property
    def index(self) -> np.ndarray:
        """Each row's time or group. In a batch whose members' differ, the batch's axes come first.

        NumPy has no time zones, so dates that had one are in UTC. `to_pandas` keeps their zone and frequency.
        """
        return self._layout.stacked(operator.attrgetter("labels"))

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of the posterior draws that these were made at."""
        status = 0 if self._status is None else int(np.bitwise_or.reduce(np.ravel(self._status).astype(int)))
        texts = (text for texts in self._warnings.distinct() for text in texts)
        return (*dict.fromkeys(texts), *messages(status, Findings({}, ())))

    @property
    def mean(self) -> Any:
        """Of each row. Its Monte Carlo error is about `sd` over the root of the number of draws."""
        return self._over_draws(jnp.mean)

    @property
    def sd(self) -> Any:
        """Of each row."""
        return self._over_draws(jnp.std)

    def band(self, level: float = 0.95) -> tuple[Any, Any]:
        """The ends of each row's central interval."""
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")

        def quantile(share: float) -> Any:
            return self._over_draws(lambda x, axis: jnp.quantile(1.0 * x, share, axis))

        return quantile(0.5 - level / 2), quantile(0.5 + level / 2)

    def probabilities(self, num_states: int | None = None) -> Any:
        """Of each whole-number state, on a last axis. Under `jit`, give the number of states."""
        if not all(jnp.issubdtype(x.dtype, jnp.integer) or x.dtype == bool for x in jax.tree.leaves(self.values)):
            raise TypeError("probabilities needs states that are whole numbers. Use band or mean.")
        count = num_states or self._num_states or 1 + max(int(x.max()) for x in jax.tree.leaves(self.values))
        return self._over_draws(lambda x, axis: jax.nn.one_hot(x.astype(int), count).mean(axis))

    def columns(self) -> dict[str, np.ndarray]:
        """Draws shaped (draws, rows) for each entry of a row, by name."""
        found = {}
        layout = self.layout()
        for (path, leaf), rank in zip(jax.tree.leaves_with_path(self.values), self._ranks, strict=True):
            if leaf.ndim != rank:
                raise ValueError("This holds a batch of results. Take one, with jax.tree.map(lambda x: x[0], result).")
            stem = jax.tree_util.keystr(path, simple=True, separator=".") or layout.name
            array = np.asarray(leaf, float)
            for entry in np.ndindex(array.shape[2:]):
                name = stem + str(list(entry)) * (array[0, 0].size > 1)
                found[layout.entries[entry[0]] if layout.entries and entry else name] = array[:, :, *entry]
        return found

    def to_pandas(self, level: float = 0.95) -> Any:
        """Each row's mean, sd and band; or for hidden Markov states, their probabilities."""
        pandas = require("pandas", "pandas")
        layout = self.layout()
        index = layout.clock.to_pandas(layout.labels).set_names([layout.rows])
        tables = {}
        if layout.is_categorical:
            return pandas.DataFrame(np.asarray(self.probabilities()), index).rename_axis(columns="state")
        for name, values in self.columns().items():
            column = Draws(values, layout)
            low, high = column.band(level)
            tables[name] = pandas.DataFrame({"mean": column.mean, "sd": column.sd, "low": low, "high": high}, index)
        return pandas.concat(tables, axis=1) if len(tables) > 1 else tables.popitem()[1]

    def __repr__(self) -> str:
        shapes = jax.tree.map(lambda leaf: str(leaf.shape), self.values)
        layout = self._layout.example
        notes = "".join(f"\n  warning: {text}" for text in (() if is_traced(self._status) else self.warnings))
        return f"Draws({layout.name}, shaped {shapes}: draws, then a row for each {layout.rows}){notes}"

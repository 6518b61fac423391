"""A series' rows, and their density given the hidden state."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rvjax._core import random
from rvjax._core.checks import as_real
from rvjax._core.pytree import Array, Pytree, namespace, take
from rvjax._inputs.screening import Screen
from rvjax.models._latent.functions import adapt, adapt_optional
from rvjax.models._series.timeline import INPUTS


class Observations(Pytree):
    static = ("log_emission", "draw_emission")

    def __init__(
        self, observations: Any, log_emission: Any, draw_emission: Any, keys: tuple[str, ...], screen: Screen
    ) -> None:
        self.log_emission = adapt("log_emission(y, x, theta)", log_emission, keys, (*INPUTS, "seen"))
        self.draw_emission = adapt_optional("draw_emission(key, x, theta)", draw_emission, keys, INPUTS)
        values = as_real("observations", observations)
        if values.ndim == 0 or len(values) < 2:
            raise ValueError(f"observations needs a row for each of two or more times, but has shape {values.shape}.")
        xp = namespace(values)
        if screen.refuses(is_infinite := xp.isinf(values)):
            bad = np.argwhere(is_infinite)
            raise ValueError(f"observations row {bad[0, 0]} is {values[bad[0, 0]]}. Use NaN for a gap.")
        cells = ~xp.isnan(values)
        self.seen = xp.asarray(cells.reshape(len(values), -1).any(1))
        if screen.refuses(~self.seen.any()):
            raise ValueError("observations has nothing but NaN.")
        # Partly missing rows need another leaf, which traced values cannot ask for.
        self.cells = cells if screen.refuses(self.seen & ~cells.reshape(len(values), -1).all(1)) else None
        # A gap holds a real value of its column, so that the emission and its gradient stay finite there.
        self.rows = xp.where(cells, values, xp.nan_to_num(xp.take_along_axis(values, cells.argmax(0)[None], 0)))

    def as_read(self) -> np.ndarray:
        """With NaN in the gaps."""
        cells = self.seen.reshape(-1, *[1] * (self.rows.ndim - 1)) if self.cells is None else self.cells
        return np.where(cells, self.rows, np.nan)

    def cells_at(self, row: ArrayLike) -> Array:
        """Which of a row's columns were observed."""
        return np.ones(self.rows.shape[1:], bool) if self.cells is None else take(self.cells, row)

    def _terms(self, row: ArrayLike, state: Any, theta: jax.Array, inputs: dict[str, Any]) -> tuple[jax.Array, Array]:
        cells = self.cells_at(row)
        return jnp.asarray(self.log_emission(take(self.rows, row), state, theta, seen=cells, **inputs)), cells

    def log_seen(self, row: ArrayLike, state: Any, theta: jax.Array, inputs: dict[str, Any]) -> jax.Array:
        terms, cells = self._terms(row, state, theta, inputs)
        total = jnp.where(cells, terms, 0).sum() if terms.ndim else terms
        return jnp.where(take(self.seen, row), total, 0).astype(theta.dtype)

    def check(self, state: Any, theta: Any, inputs: dict[str, Any]) -> None:
        """From the shapes of a state and of theta."""
        shape = jax.eval_shape(self._terms, 0, state, theta, inputs)[0].shape
        columns = self.rows.shape[1:]
        if shape not in ((), columns, (1,) * (not columns)):
            raise ValueError(
                f"log_emission must return one number, or one for each column, not shape {shape}. Sum its terms."
            )
        if self.cells is not None and not shape and "seen" not in self.log_emission.extras:
            row = np.flatnonzero(self.seen & ~self.cells.reshape(len(self.seen), -1).all(1))[0]
            raise ValueError(
                f"observations row {row} is partly missing. Let log_emission return a log-density for each column, or "
                f"give it an argument named seen, which marks the columns to use."
            )
        if self.draw_emission is not None:
            drawn = jax.eval_shape(self.draw, np.zeros(2, np.uint32), state, theta, inputs)
            if drawn.size != np.prod(columns):
                raise ValueError(f"draw_emission must return one row, shaped {columns}, not {drawn.shape}.")

    def draw(self, key: Array, state: Any, theta: jax.Array, inputs: dict[str, Any]) -> jax.Array:
        drawn = jnp.asarray(self.draw_emission(random.jax_key(key), state, theta, **inputs))
        columns = self.rows.shape[1:]
        return drawn.reshape(columns) if drawn.size == np.prod(columns) else drawn

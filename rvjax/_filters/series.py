"""What a filter may ask of a series: a record for each form that it can take."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from rvjax._core.pytree import Array
from rvjax._filters.interval import Field, Observation
from rvjax._filters.routes import Route


class Chain(NamedTuple):
    """A Markov chain with a state for each row. A state is any pytree, and `row` is that of the new one."""

    num_rows: int
    draw_first: Callable[..., Any]  # (key, theta)
    draw_next: Callable[..., Any]  # (key, state, theta, row)
    propose: Callable[..., Any]  # likewise: a state, and the log of its transition's density over its proposal's
    log_first: Callable[..., jax.Array]  # (state, theta)
    log_next: Callable[..., jax.Array]  # (following, state, theta, row)
    log_seen: Callable[..., jax.Array]  # (row, state, theta)
    route: Route  # which entries of a state a valid score may hold fixed


class Classes(NamedTuple):
    """A Markov chain on a few states, as tables of probabilities."""

    first: Callable[..., jax.Array]  # (theta)
    matrix: Callable[..., jax.Array]  # (theta, row), into that row
    varies: bool  # whether the matrix depends on the row


class Steps(NamedTuple):
    """A model at one theta. States and inputs are vectors of `size`, and the state before the first step is zero."""

    size: int
    move: Callable[..., jax.Array]  # (before, input, step) to the state
    log_input: Callable[..., jax.Array]  # (before, input, step)
    log_seen: Callable[..., jax.Array]  # (state, step)
    steps: Any  # a pytree with the steps on its first axis
    rows: np.ndarray | slice  # the steps that end at a row
    as_state: Callable[..., Any]  # a vector, in the form that the user's functions take


class Gaps(NamedTuple):
    """An SDE between rows that are seen exactly or with normal errors."""

    times: Array  # of the rows
    counts: np.ndarray  # of Euler steps in each gap
    lengths: Array  # of those steps
    fields: Callable[..., tuple[Field, Field]]  # (theta, gap) to the drift and the diffusion
    observation: Callable[..., Observation]  # (theta, value, seen)
    values: Array  # (rows, coordinates)
    increments: Array  # their differences, taken before rounding to float32
    seen: Array
    mean: Array | None  # of the first state. None places it by the first row
    root: Array | None  # of its covariance. None if it is known
    is_complete: bool  # whether every state is seen exactly, so that the gaps are independent


class Filterable:
    """A series gives those forms that it has, and refuses the others."""

    def chain(self) -> Chain:
        raise TypeError(f"This filter needs a model in discrete time, not a {type(self).__name__}.")

    def classes(self) -> Classes:
        raise TypeError(f"This filter needs a hidden Markov model, not a {type(self).__name__}.")

    def steps(self, theta: jax.Array) -> Steps:
        raise TypeError(f"This filter needs real states, which a {type(self).__name__} does not have.")

    def gaps(self) -> Gaps:
        raise TypeError(f"This filter needs an SDE, not a {type(self).__name__}.")

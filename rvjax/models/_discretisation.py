"""What the planner asks of a model with bridges, whose grid is its to choose."""

import enum
from collections.abc import Callable
from typing import NamedTuple

Grid = tuple[int, ...]  # the steps in each gap


class Origin(enum.StrEnum):
    """Where a model's grid came from."""

    TIMES = enum.auto()  # the bound on the step size alone
    PILOT = enum.auto()
    CAPPED_PILOT = enum.auto()  # which could not make the error small enough
    CHECKPOINT = enum.auto()


class Discretisation(NamedTuple):
    grid: Grid
    origin: Origin
    limits: Callable[[], tuple[Grid, int]]  # the coarsest grid, and the largest factor on it that fits in memory
    adopt: Callable[[Grid, Origin], None]  # changes the model in place, so that later calls use this grid too

"""What the entry points ask of a model in continuous time whose grid is theirs to choose."""

import abc
import enum
from typing import Any, NamedTuple

import numpy as np

TOLERANCE = 0.05  # on the error of a posterior mean, in posterior sds
SIGMAS = 2  # standard errors of the measurement that count against it

Grid = tuple[int, ...]  # the steps in each gap


class Origin(enum.StrEnum):
    """Where a model's grid came from."""

    TIMES = enum.auto()  # the bound on the step size alone
    PILOT = enum.auto()
    CAPPED_PILOT = enum.auto()  # which could not make the error small enough
    CHECKPOINT = enum.auto()


class GridError(NamedTuple):
    """For each output, in posterior sds: its mean on this grid less that in continuous time. NaN if unmeasurable."""

    value: np.ndarray
    standard_error: np.ndarray

    def is_too_large(self) -> bool:
        return not (np.abs(self.value) + SIGMAS * self.standard_error <= TOLERANCE).all()


class Discretisation(abc.ABC):
    grid: Grid
    origin: Origin
    coarsest: Grid  # within the bound on the step size
    unrecorded: Grid  # that of a checkpoint which records none
    room: int  # the largest factor on the coarsest grid that fits in memory

    @abc.abstractmethod
    def trial(self, grid: Grid) -> Any:
        """A copy of the model on another grid."""

    @abc.abstractmethod
    def adopt(self, grid: Grid, origin: Origin) -> None:
        """Changes the model in place, so that later calls use this grid too."""

    @abc.abstractmethod
    def error(self, draws: np.ndarray, values: np.ndarray) -> GridError:
        """From posterior draws (draws, parameters) and the outputs at each (draws, outputs)."""

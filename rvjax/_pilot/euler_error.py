"""Measures the Euler error of an SDE's posterior means, from draws on its present grid."""

import numpy as np

from rvjax.models._base import Model
from rvjax.models._discretisation import GridError


def measure_euler_error(model: Model, draws: np.ndarray, values: np.ndarray) -> GridError:
    """From posterior draws (draws, parameters) and the outputs at each (draws, outputs)."""
    space = model.discretisation()
    assert space is not None
    return space.error(draws, values)

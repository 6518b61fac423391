"""What a latent-variable model says beyond its parameters: hidden states, forecasts and new data."""

from rvjax._core import doors as _doors
from rvjax.latent._drawing import Forecast, forecast, predict, states
from rvjax.latent._draws import Draws

__all__ = ["Draws", "Forecast", "forecast", "predict", "states"]
_doors.guard(__name__)

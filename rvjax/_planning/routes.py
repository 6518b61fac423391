"""Chooses a state-space model's route to the score."""

import jax
import numpy as np
from jax.errors import TracerArrayConversionError, UnexpectedTracerError

from rvjax._filters.routes import Mask, Route
from rvjax._pilot.routes import RoutePilot
from rvjax.models._filtered import FilteredModel

_INVALID = Route(backward=False, is_valid=False)


def choose_route(model: FilteredModel, has_densities: bool) -> Route:
    """The least noisy route that the model's functions are seen to allow."""
    # The model may be built under jit, but the route is static.
    with jax.core.eval_context(), np.errstate(all="ignore"):
        try:
            pilot = RoutePilot(model)
            return (_with_densities(pilot) if has_densities else None) or _pathwise(pilot)
        except (TracerArrayConversionError, UnexpectedTracerError):  # its functions hold traced values
            return Route(backward=False, is_valid=has_densities)
        except (NotImplementedError, ValueError):  # JAX cannot differentiate a sampler, such as a callback
            return _INVALID


def _with_densities(pilot: RoutePilot) -> Route | None:
    first, later = pilot.supports(np.zeros(pilot.size, bool))
    route = Route(backward=later.is_full, first_moving=_as_mask(first.shifts))
    if later.shifts.any() or (first.shifts.any() and not later.is_full):
        # Theta then reaches every deterministic entry through the previous state, and may move the others' support.
        route = route._replace(next_moving=_as_mask(later.deterministic))
        _, later = pilot.supports(first.shifts | later.deterministic)
    return route if first.is_fixed and later.is_fixed and pilot.is_smooth(route) else None


def _pathwise(pilot: RoutePilot) -> Route:
    route = Route(backward=False, first_moving=(True,) * pilot.size, next_moving=(True,) * pilot.size, pathwise=True)
    return route if pilot.is_smooth(route) else _INVALID


def _as_mask(flags: np.ndarray) -> Mask:
    return tuple(flags.tolist()) if flags.any() else ()

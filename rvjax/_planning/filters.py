"""Chooses a series' filter from a pilot's findings: whether to guide it, its particles, and for an SDE its grid."""

from typing import Any

import jax
import numpy as np
from jax.errors import TracerArrayConversionError, UnexpectedTracerError

from rvjax._filters.choice import FilterChoice
from rvjax._filters.guided import Blind, Guide, Guided
from rvjax._pilot.euler_error import TOLERANCE
from rvjax._pilot.filters import GUIDED_PARTICLES, NEAR_PASSES, Comparison, FilterPilot, compare_at
from rvjax._pilot.population import Cloud
from rvjax._planning.grids import refine
from rvjax.models._base import Model
from rvjax.models._filtered import FilteredModel, filter_choice
from rvjax.models._latent.base import MAX_EXIT_SHARE

# The variance of the log-likelihood's estimate to aim for. A guided filter's particles cost less than its guide.
_PLAIN_VARIANCE, _GUIDED_VARIANCE, _EXACT_VARIANCE = 1.0, 0.25, 1e-4
_MAX_GUIDED_PARTICLES = 256
_FEWEST_PLAIN, _MAX_PLAIN_FACTOR = 64, 4
_AUDIT_WIDTH = 1.5  # in posterior sds
_MAX_EXCESS, _MAX_ABOVE = 8.0, 0.8  # an unbiased estimate is e^8 times too large under once in 3,000
_MAX_GRID_FACTOR = 16
_UNMEASURED = "The error of the SDE's grid could not be measured. Pass num_latent, and compare with twice as many."
_MISSES = "The guided filter misses likely paths, so the result may be far off. Give the model proposal='bootstrap'."


def choose_filter(model: FilteredModel) -> FilterChoice | None:
    """None if its functions hold traced values."""
    filter, _, chooses_particles, grid = model.setting()
    can_guide = model.can_guide()
    if not (can_guide or chooses_particles or grid or isinstance(filter, Blind)):
        return FilterChoice()
    with jax.core.eval_context(), np.errstate(all="ignore"):
        try:
            pilot = FilterPilot(model)
            if not pilot.begin():  # the run says why, unless its own init is better
                return FilterChoice()
            return (_choose_guided(pilot) if can_guide else None) or _choose_plain(pilot)
        except (TracerArrayConversionError, UnexpectedTracerError):
            return None


def _choose_plain(pilot: FilterPilot) -> FilterChoice:
    filter, count, _, grid = pilot.model.setting()
    found = pilot.measure(pilot.model, pilot.locate_plain())
    return FilterChoice(
        num_particles=_power_of_two(count * found.variance / _PLAIN_VARIANCE, _FEWEST_PLAIN, _MAX_PLAIN_FACTOR * count),
        has_score=not isinstance(filter, Blind) or (found.is_smooth and found.exit_share <= MAX_EXIT_SHARE),
        notes=(_UNMEASURED,) if grid else (),
    )


def _choose_guided(pilot: FilterPilot) -> FilterChoice | None:
    if (cloud := pilot.locate_guided()) is None:
        return None
    wide = pilot.scatter(cloud, _AUDIT_WIDTH)
    if misses_mass(pilot.compare(pilot.guided(), wide)):
        return None
    found = pilot.measure(pilot.guided(), cloud)
    has_score = found.is_smooth and found.exit_share <= MAX_EXIT_SHARE
    wanted = GUIDED_PARTICLES * found.variance / _GUIDED_VARIANCE
    # A model with densities of its states has a valid score without the guide.
    loses_score = not has_score and not isinstance(pilot.model.setting().filter, Blind)
    if not found.is_normalised or wanted > 4 * _MAX_GUIDED_PARTICLES or loses_score:
        return None
    count = _power_of_two(wanted, GUIDED_PARTICLES, _MAX_GUIDED_PARTICLES)
    passes = NEAR_PASSES
    notes = _refine_guided(pilot, cloud)
    if found.variance < _EXACT_VARIANCE:
        pilot.guide = Guide(pilot.guide.path, np.int32(1))
        if pilot.variance(pilot.guided(), wide) < _EXACT_VARIANCE:
            count, passes = 2, 1
    guided = Guided(Guide(pilot.guide.path, np.int32(passes)))
    return FilterChoice(guided, count, pilot.guided().setting().grid, has_score, found.posterior, notes)


def _refine_guided(pilot: FilterPilot, cloud: Cloud) -> tuple[str, ...]:
    """Leaves the pilot on the chosen grid, and gives any warning."""
    if pilot.model.setting().grid is None:
        return ()
    pilot.factor, error = refine(pilot.grid_errors(cloud), _MAX_GRID_FACTOR, doubles=True)
    pilot.guide = pilot.guides[pilot.factor]
    if error > TOLERANCE:
        return (f"The finest grid tried leaves an error of about {error:.2g} posterior sds. Pass a larger num_latent.",)
    return (_UNMEASURED,) if np.isnan(error) else ()


def _power_of_two(wanted: float, least: int, most: int) -> int:
    return int(2 ** np.ceil(np.log2(np.clip(wanted, least, max(least, most)))))


def misses_mass(found: Comparison) -> Any:
    """Whether the bootstrap filter finds more likelihood than the guided one, as it does where paths have two modes."""
    matters = found.plain > found.guided.max() - 2 * _MAX_EXCESS
    excess = found.plain - found.guided
    return (matters & (excess > _MAX_EXCESS)).any() | (
        (matters & (excess > 0.1)).sum() > int(_MAX_ABOVE * len(matters))
    )


def audit_guide(model: FilteredModel, draws: np.ndarray) -> tuple[str, ...]:
    """Compares the two filters again, at posterior draws."""
    is_guided = isinstance(model.setting().filter, Guided)
    with np.errstate(all="ignore"):
        return (_MISSES,) if is_guided and misses_mass(compare_at(model, draws)) else ()


def filter_in_words(model: Model) -> tuple[str, ...]:
    """For `Estimate.explain`, if a pilot ran."""
    if not isinstance(model, FilteredModel) or (filter_choice(model) or FilterChoice()).num_particles is None:
        return ()
    filter, count, chooses_particles, grid = model.setting()
    steps = f", and at least {min(grid)} steps in each gap" if grid else ""
    return (f"Filter: {filter.kind}, with {count} particles ({'chosen' if chooses_particles else 'given'}){steps}.",)

"""A plan's filter and grid on other data, inside a trace. Other models pass through unchanged."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.pytree import Array, Pytree
from rvjax._core.remarks import data_leaves
from rvjax._core.reports import Finding, ModelReport
from rvjax._core.status import Status, flag_if
from rvjax._filters.guided import Guide, Guided, approximate
from rvjax._pilot.filters import FAR_PASSES, Comparison
from rvjax._pilot.population import BATCH
from rvjax._planning.filters import misses_mass
from rvjax.models._base import Model
from rvjax.models._filtered import FilteredModel, filter_choice
from rvjax.priors import Flat


class Filtering(Pytree):
    """What the planner chose for a series, apart from its data."""

    static = ("num_particles", "grid", "has_score", "shapes", "notes")

    def __init__(self, tuned: FilteredModel) -> None:
        filter, self.num_particles, _, self.grid = tuned.setting()
        self.guide = filter.guide if isinstance(filter, Guided) else None
        self.has_score = tuned.describe().has_score
        self.shapes = shapes_of(tuned.tuning()[0])
        self.notes = choice.notes if (choice := filter_choice(tuned)) else ()

    def applied(self, model: Model, guide: Guide | None) -> Model:
        assert isinstance(model, FilteredModel)
        tuned = model.trial(guide and Guided(guide), self.num_particles, self.grid)
        return tuned if self.has_score else tuned.without_score()

    def moved(self, model: Model, guide: Guide | None, theta: Array) -> Guide | None:
        """The guide from the likeliest path of these data at theta."""
        if guide is None:
            return None
        tuned: Any = self.applied(model, guide)
        path = approximate(tuned.steps(theta), Guide(guide.path, np.int32(FAR_PASSES)))[1]
        return Guide(path, guide.num_passes)

    def audit(self, key: Array, model: Model, guide: Guide | None, draws: jax.Array) -> Finding:
        """Compares the guided filter with the model's own, at draws shaped (draws, parameters)."""
        if guide is None:
            return Finding()
        thetas = draws[np.linspace(0, len(draws) - 1, BATCH).astype(int)]

        def log_posteriors(filtered: Any) -> Any:
            logs = jax.vmap(filtered.weigh)(thetas, random.split(key, BATCH, 1, 1)).log[:, 0, 0]
            return jnp.nan_to_num(logs + jax.vmap(model.log_prior)(thetas), nan=-np.inf, neginf=-np.inf)

        misses = misses_mass(Comparison(log_posteriors(self.applied(model, guide)), log_posteriors(model)))
        return Finding(flag_if(misses, Status.UNSUITED_PLAN), ModelReport(misses_paths=misses))


def shapes_of(model: Model) -> tuple[tuple[int, ...], ...]:
    """Of its data."""
    return tuple(map(np.shape, data_leaves(model._replace(prior=Flat()))))

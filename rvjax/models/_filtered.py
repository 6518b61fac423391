"""The role of a model whose likelihood a filter estimates. The planner chooses the filter, its particles and grid."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.pytree import Array, float_dtype
from rvjax._core.remarks import Memo, Remark
from rvjax._filters.base import Filter
from rvjax._filters.bridges import Bridges, cross_at_each_theta
from rvjax._filters.choice import FilterChoice
from rvjax._filters.guided import Guided
from rvjax._filters.series import Filterable
from rvjax.models._base import Description, Family, Model
from rvjax.models._discretisation import Grid, Origin
from rvjax.models._latent.base import MAX_FORWARD_PARAMETERS, LatentModel, Weights, live_particles


class Setting(NamedTuple):
    """How a model is filtered."""

    filter: Filter
    num_particles: int
    chooses_particles: bool  # whether its user left their number open
    grid: Grid | None  # an SDE's, if its user left that open


class FilteredModel(LatentModel, Filterable):
    static: ClassVar[tuple[str, ...]] = ("_num_particles", "_chooses_particles", "_grid", "_is_capped", "_has_score")
    _filter: Filter
    _num_particles: int
    _chooses_particles: bool
    _pilots: Memo
    _grid: Grid | None = None
    _has_score = True
    _tuning = Remark(None)  # in a tuned model: the model as it was built, and the planner's choice

    # What the planner asks.

    def setting(self) -> Setting:
        return Setting(self._filter, self._num_particles, self._chooses_particles, self._grid)

    def can_guide(self) -> bool:
        """Whether its user allows the guided filter, and its `steps` suit it."""
        return False

    def grid_origin(self) -> Origin | None:
        """For a model with bridges, if its user left the grid open."""
        if self._grid is None or not self._has_bridges():
            return None
        # Under a trace it is asked only whether it was capped, in which all models of one program agree.
        return Origin(self._grid_origin.example[0])

    def adopt_grid(self, grid: Grid, origin: Origin) -> None:
        """In place, so that later calls use this grid too. Its inputs, which identify a checkpoint, stay the same."""
        self._grid = grid
        self._grid_origin = Remark((origin,))
        self._is_capped = origin == Origin.CAPPED_PILOT  # static, so that `jit` traces such a model anew, and warns

    def trial(self, filter: Filter | None = None, num_particles: int | None = None, grid: Grid | None = None) -> Self:
        """A copy with these in place of its own."""
        changes = {"_filter": filter, "_num_particles": num_particles, "_grid": grid}
        return self._replace(**{name: value for name, value in changes.items() if value is not None})

    def without_score(self) -> Self:
        """A copy whose estimates are plain means."""
        return self._replace(_has_score=False)

    def tuned_by(self, choose: Callable[[Self], FilterChoice | None]) -> Self:
        """It keeps the choice, so that `choose` runs once for a model. The model must not be traced."""
        # With bridges it stays one object, which keeps its grid. The sampler's pilot then chooses the particles.
        if self._tuning.value is not None or self._has_bridges():
            return self
        # Copies with other leaves, or in another precision, share the store but not an entry.
        fingerprint = self._fingerprint()
        if fingerprint not in self._pilots.value:
            if (choice := choose(self)) is None:
                return self
            self._pilots.value[fingerprint] = choice
        return self.with_choice(self._pilots.value[fingerprint])

    def with_choice(self, choice: FilterChoice | None) -> Self:
        """Tuned as a checkpoint recorded. One that recorded nothing had no pilot."""
        if self._has_bridges():
            return self
        found = choice or FilterChoice()
        return self.trial(found.filter, found.num_particles if self._chooses_particles else None, found.grid)._replace(
            _tuning=Remark((self, choice), identity=(self._fingerprint(), choice)),
            _remarks=Remark((*self.notes(), *found.notes)),
            _has_score=found.has_score,
        )

    def tuning(self) -> tuple[Self, FilterChoice | None]:
        """The model as it was built, and the choice that tuned it."""
        return self._tuning.value or (self, None)

    def _has_bridges(self) -> bool:
        """An SDE has, unless its observations are not normal or its noise is singular."""
        return isinstance(self._filter, Bridges)

    def _fingerprint(self) -> tuple[np.dtype, int, int]:
        structure: Any = jax.tree.structure(self)
        leaves = tuple(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(self))
        return float_dtype(), hash(leaves), hash(structure.node_data())

    # What samplers and scores ask. A whole run is one particle of one group.

    def describe(self) -> Description:
        facts = super().describe()._replace(has_score=self._has_score)
        return facts._replace(family=Family.GUIDED_FILTER) if isinstance(self._filter, Guided) else facts

    def num_groups(self) -> int:
        return 1

    def is_filter(self) -> bool:
        return True

    def needs_forward_mode(self) -> bool:
        return self._filter.needs_forward_mode(self)

    def weigh(self, theta: jax.Array, keys: Array) -> Weights:
        def of_run(key: Array) -> Weights:
            return Weights.of_run(self._filter.run(self, theta, key, self._num_particles).log_weights)

        return jax.vmap(jax.vmap(of_run))(keys)

    def log_joint(self, theta: jax.Array, keys: Array, pathwise: bool) -> jax.Array:
        def of_run(key: Array) -> jax.Array:
            return self._filter.log_joint(self, theta, key, self._num_particles, pathwise)

        return jax.vmap(jax.vmap(of_run))(keys) if self.describe().has_score else jnp.zeros(keys.shape[:2], theta.dtype)

    def weigh_each(self, thetas: jax.Array, keys: Array) -> Weights:
        if not self._pairs_thetas_with_gaps():
            return super().weigh_each(thetas, keys)
        return Weights.of(cross_at_each_theta(self.gaps(), thetas, keys, pathwise=True))

    def likelihood_scores(self, thetas: jax.Array, keys: Array, log_weights: jax.Array, pathwise: bool) -> jax.Array:
        if not self._pairs_thetas_with_gaps():
            return super().likelihood_scores(thetas, keys, log_weights, pathwise)
        shares, keys = live_particles(keys, log_weights)

        def averages(shift: jax.Array) -> jax.Array:
            return (shares * cross_at_each_theta(self.gaps(), thetas + shift[None], keys, pathwise)).sum((1, 2))

        return jax.jacfwd(averages)(jnp.zeros_like(thetas[0]))

    def _pairs_thetas_with_gaps(self) -> bool:
        """Whether its gaps are independent, and theta is short enough to copy for each."""
        return self._has_bridges() and not self.is_filter() and len(self.parameter_names) <= MAX_FORWARD_PARAMETERS

    def latents(self, theta: jax.Array, keys: Array) -> Any:
        run = self._filter.run(self, theta, keys[0], self._num_particles)
        return self._filter.draw_states(self, theta, keys[0], run)


def as_built(model: Model) -> Model:
    """Without the planner's choice, which is how a checkpoint knows it."""
    return model.tuning()[0] if isinstance(model, FilteredModel) else model


def filter_choice(model: Model) -> FilterChoice | None:
    return model.tuning()[1] if isinstance(model, FilteredModel) else None

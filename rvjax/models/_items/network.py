"""What the Ising and the ordinal network share: their data, likelihood and simulations."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.pytree import Array, float_dtype, namespace
from rvjax._core.remarks import Remark
from rvjax._core.reports import ModelReport
from rvjax._inputs.screening import Screen, known_gaps, stand_in
from rvjax.models._base import Description, Family
from rvjax.models._gibbs import GibbsModel, Simulator
from rvjax.models._items.enumeration import Enumeration, count_patterns
from rvjax.models._items.layout import Layout
from rvjax.models._items.packed import Answers
from rvjax.models._items.panels import Panels
from rvjax.models._items.priors import Priors
from rvjax.models._items.responses import Responses
from rvjax.models._items.tables import Tables
from rvjax.models._spikes import Spikes, prior_inclusion

MAX_PARAMETERS = 2048
_MAX_TABLE = 2**18  # entries, completions included; the start takes a derivative of it for every parameter
_ENTRIES_PER_ANSWER = 12  # that can be enumerated in the time that simulation needs for as good an estimate
_SMALL_TABLE = 2**13  # costs less than compiling
_ROUGH_ANSWERS = 2**16  # the pseudo-likelihood only places the start, so a sample of the people will do


class ItemNetwork(GibbsModel):
    """Released checkpoints know one group of binary answers by its leaves, so only other models set the next two."""

    static = ("_layout",)
    _item_means: Array | None = None  # with groups, `_enumeration` and `_sample` are lists with an entry for each
    _spikes: tuple[Spikes, ...] = ()

    def __init__(self, responses: Responses, priors: Priors, screen: Screen) -> None:
        layout, answers, members, remarks = responses
        if (size := layout.size * len(layout.groups)) > MAX_PARAMETERS:
            raise ValueError(
                f"{len(layout.items)} items in {len(layout.groups)} group(s) have {size:,} parameters, but the limit "
                f"is {MAX_PARAMETERS:,}. Fit fewer items or groups."
            )
        prior, spikes = priors.joined(layout)
        super().__init__(layout.names(), prior)
        self._layout = layout
        self._remarks = Remark(remarks)
        if spikes:
            self._spikes = spikes

        xp, unseen = namespace(answers), known_gaps(answers)
        gaps, groups = unseen.any(1), [members == group for group in range(len(layout.groups))]
        scores = xp.where(unseen, 0, answers)
        means = scores.sum(0) / (~unseen).sum(0).astype(scores.dtype)
        if len(groups) > 1:
            self._item_means = means

        def statistics(people: Any) -> Array:
            by_group = xp.stack([layout.statistics(scores[people & own]) for own in groups])
            return layout.from_groups(by_group, self._item_means)

        self.observed_statistics = screen.spoil(statistics(np.ones_like(gaps)))
        self._num_answers = np.float64((~unseen).sum(0) @ np.log2([len(own) + 1 for own in layout.scores]))  # in bits
        self._answers: Panels | Answers = Panels.of(scores, np.ones_like(unseen), members)
        self._unseen: tuple[Panels | Answers, Array] | None = None
        if gaps.any():
            self._unseen = (Panels.of(scores[gaps], unseen[gaps], members[gaps]), statistics(gaps))

        room = min(max(_ENTRIES_PER_ANSWER * answers.size, _SMALL_TABLE), _MAX_TABLE) // len(groups)
        room -= count_patterns(layout)
        tables = [
            Enumeration.of(layout, stand_in(answers)[own], screen.spoil(layout.statistics(scores[own & ~gaps])), room)
            for own in groups * (room >= 0)
        ]
        self._enumeration: Any = _one_or_all(tables) if tables and all(tables) else None
        self._sample: Any = None
        if self._enumeration is None:
            filled = screen.spoil(xp.where(unseen, means[None], scores))
            self._sample = _one_or_all([_sample(filled[own], unseen[own], len(groups)) for own in groups])

    def layout(self) -> Layout:
        return self._layout

    def as_packed(self) -> "ItemNetwork":
        """One group of binary answers, with the simulator whose state released checkpoints hold."""
        unseen = self._unseen and (Answers.of(*self._unseen[0].unpacked()), self._unseen[1])
        return self._replace(_answers=Answers.of(*self._answers.unpacked()), _unseen=unseen)

    def upgrade(self, items: tuple[str, ...]) -> None:
        """Of a released pickle, as it is opened."""
        self._layout = Layout.binary(items)
        if self._answers.free.ndim == 2:  # a stack of models keeps its simulator
            self._answers = _as_panels(self._answers)
            self._unseen = self._unseen and (_as_panels(self._unseen[0]), self._unseen[1])

    def rough_log_likelihood(self, theta: jax.Array) -> jax.Array:
        layout, held = self.layout(), self._enumeration or self._sample
        thetas = layout.to_groups(theta, self._item_means)
        by_group = zip(held if isinstance(held, list) else [held], thetas, strict=True)
        if self._enumeration is not None:
            return jnp.asarray(sum(table.log_likelihood(layout, own) for table, own in by_group))
        return jnp.asarray(sum(Tables.of(layout, own).log_pseudo_likelihood(*sample) for sample, own in by_group))

    def known_log_likelihood(self) -> tuple[np.ndarray, float]:
        return np.zeros(len(self.parameter_names), float_dtype()), -float(self._num_answers * np.log(2))

    def simulator(self, key: jax.Array, thetas: jax.Array) -> Simulator:
        return self._answers.simulator(key, self.layout(), thetas, self._item_means)

    def given_data(self) -> "ItemNetwork | None":
        """Of the people with gaps alone, since the others would not vary."""
        if self._unseen is None:
            return None
        return self._replace(_answers=self._unseen[0], observed_statistics=self._unseen[1], _unseen=None)

    def people(self, state: Array | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Those whom it simulates: their scores in the data or in one replica's state, and their groups."""
        assert isinstance(self._answers, Panels)
        panels = self._answers if state is None else self._answers._replace(scores=state)
        return panels.unpacked()[0], panels.members()

    def spikes(self) -> tuple[Spikes, ...]:
        return self._spikes

    def figures(self) -> ModelReport:
        chances = prior_inclusion(self._spikes, len(self.parameter_names)) if self._spikes else None
        scores = None if self._item_means is None else self.layout().categories()[1]
        return ModelReport(prior_inclusion=chances, item_means=self._item_means, category_scores=scores)

    def inputs(self) -> dict[str, Any]:
        return {
            "responses": self._answers.unpacked()[0],
            "missing responses": None if self._unseen is None else self._unseen[0].unpacked(),
            "groups": None if self._item_means is None else self.people()[1],
            "selection": [tuple(spikes) for spikes in self._spikes],
        }

    def outcomes(self) -> list[np.ndarray]:
        """Groups reorder the people, so their model is compared with one of no groups by sorted rows."""
        parts = [self._answers.unpacked()[0], *(self._unseen[0].unpacked()[1:] if self._unseen else ())]
        return [rows[np.lexsort(rows.T)] for rows in parts] + parts * (self._item_means is None)

    def describe(self) -> Description:
        answers, levels = self._answers.num_places(), self.layout().tops().max() + 1
        return Description(
            Family.ITEMS,
            is_tractable=self._enumeration is not None,
            simulates_on_request=self._enumeration is not None,
            sweep_cost=float(levels / 2 + len(self._layout.items) / 16) * answers,
            batch_size=16 * int(np.clip(2**15 // answers, 1, 32)),
            num_origins=3,
            has_spikes=bool(self._spikes),
            traits=("selection",) * bool(self._spikes),
        )


def _as_panels(answers: Panels | Answers) -> Panels:
    scores, free = answers.unpacked()
    return Panels.of(scores, free > 0, np.zeros(len(scores), int))


def _one_or_all(by_group: list[Any]) -> Any:
    return by_group if len(by_group) > 1 else by_group[0]


def _sample(filled: Array, unseen: np.ndarray, num_groups: int) -> tuple[Array, np.ndarray]:
    """Some people's scores, and the weight of each."""
    chosen = np.random.default_rng(0).permutation(len(filled))[: _ROUGH_ANSWERS // filled.shape[1] // num_groups]
    return filled[chosen], ~unseen[chosen] * len(filled) / len(chosen)

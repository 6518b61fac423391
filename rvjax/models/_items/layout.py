"""Where an item network's parameters lie, what they are called, and how each group's follow from them."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from rvjax._core.pytree import Array, namespace
from rvjax._inputs.labels import whole
from rvjax._inputs.screening import like_numpy

_THRESHOLD, _STEP, _VERSUS, _EARLIER = "threshold[", "step[", " vs ", "earlier groups"


class Layout(NamedTuple):
    """A network is a block of thresholds and then couplings. Each group after the first adds a block of differences.

    Those are in steps and couplings. A step is the log odds of a category against the one below it, with the other
    items at their pooled means. Steps are nearly independent of each other and of the couplings, so each can be
    selected on its own. Thresholds are not: selection would take a shift of the answers for a change in an edge.
    """

    items: tuple[str, ...]
    scores: tuple[tuple[int, ...], ...]  # of each item's categories above the lowest, whose score is 0
    labels: tuple[tuple[str, ...], ...] | None = None  # of those. An Ising network's names have none
    groups: tuple[str, ...] = ("",)

    @classmethod
    def binary(cls, items: Sequence[str]) -> Self:
        return cls(tuple(items), ((1,),) * len(items))

    @classmethod
    def of_names(cls, names: Sequence[str]) -> Self | None:
        """The layout with these parameter names, but for its scores, which are taken to have no gaps."""
        heads = list(names[: next((k for k, name in enumerate(names) if not name.startswith(_THRESHOLD)), 0)])
        inside = [name[len(_THRESHOLD) : -1] for name in heads]
        labels: dict[str, list[str]] = {}
        for item, _, label in (text.rpartition(", ") for text in inside):
            labels.setdefault(item, []).append(label)
        scores = tuple(tuple(range(1, len(own) + 1)) for own in labels.values())
        for layout in (cls.binary(inside), cls(tuple(labels), scores, tuple(map(tuple, labels.values())))):
            if len(layout.items) < 2:
                continue
            skipped = len(_STEP) + len(names[0]) - len(_THRESHOLD) + len(": ")
            ends = [name[skipped:].split(_VERSUS) for name in names[layout.size :: layout.size]]
            layout = layout._replace(groups=(ends[0][-1], *(end[0] for end in ends))) if ends else layout
            if layout.names() == list(names):
                return layout
        return None

    @property
    def num_thresholds(self) -> int:
        return sum(map(len, self.scores))

    @property
    def size(self) -> int:
        """Of one block."""
        return self.num_thresholds + len(self.items) * (len(self.items) - 1) // 2

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        first, second = np.triu_indices(len(self.items), 1)
        return first.astype(np.int32), second.astype(np.int32)

    def categories(self) -> tuple[np.ndarray, np.ndarray]:
        """The item and the score of each threshold."""
        owners = np.repeat(np.arange(len(self.items)), list(map(len, self.scores)))
        return owners.astype(np.int32), np.concatenate(self.scores).astype(np.int32)

    def tops(self) -> np.ndarray:
        """Each item's highest score."""
        return np.array([own[-1] for own in self.scores])

    def names(self) -> list[str]:
        """Separators inside labels are respelled, so that `of_names` has one reading."""
        inside = list(self.items)
        if self.labels is not None:
            pairs = zip(self.items, self.labels, strict=True)
            inside = [f"{item}, {label.replace(', ', ',')}" for item, own in pairs for label in own]
        thresholds, steps = ([f"{head}{text}]" for text in inside] for head in (_THRESHOLD, _STEP))
        couplings = [f"coupling[{self.items[a]}, {self.items[b]}]" for a, b in zip(*self.pairs(), strict=True)]
        first, *others = map(spelled, self.groups)
        ends = [f": {group}{_VERSUS}{_EARLIER if place else first}" for place, group in enumerate(others)]
        return thresholds + couplings + [name + end for end in ends for name in steps + couplings]

    def contrasts(self) -> np.ndarray:
        """(groups, blocks). The common network is the groups' mean.

        These are Helmert's contrasts, so that independent priors on the blocks treat all groups alike. They are scaled
        so that the difference between any two groups has the variance of one block.
        """
        count = len(self.groups)
        later = np.arange(1, count)
        helmert = np.diag(later, -1)[:, :-1] - np.triu(np.ones((count, count - 1)))
        return np.column_stack([np.ones(count), helmert / np.sqrt(2 * later * (later + 1))])

    def incidence(self) -> np.ndarray:
        """(items, pairs): 1 where the item is in the pair."""
        return np.eye(len(self.items))[:, self.pairs()].sum(1)

    def _stairs(self) -> np.ndarray:
        """(thresholds, steps): 1 for the steps that lead up to each."""
        owners = self.categories()[0]
        return np.tril(owners[:, None] == owners[None]) * 1.0

    @like_numpy
    def _shear(self, item_means: Array) -> Array:
        """(thresholds, pairs): what a coupling adds to a threshold when the other item is at its mean."""
        (owners, scores), (first, second) = self.categories(), self.pairs()
        partners = (owners[:, None] == first) * item_means[second] + (owners[:, None] == second) * item_means[first]
        return scores[:, None] * partners

    @like_numpy
    def to_groups(self, thetas: Array, item_means: Array | None) -> Array:
        """Each group's thresholds and couplings, (..., groups, size), from (..., parameters)."""
        blocks = thetas.reshape(*thetas.shape[:-1], len(self.groups), self.size)
        if item_means is None:
            return blocks
        xp, (thresholds, couplings) = namespace(thetas, item_means), self._halves(blocks)
        changes = thresholds @ self._stairs().T - couplings @ self._shear(item_means).T
        thresholds = xp.where(self._is_difference(), changes, thresholds)
        return (self.contrasts() @ xp.concatenate([thresholds, couplings], axis=-1)).astype(thetas.dtype)

    @like_numpy
    def from_groups(self, statistics: Array, item_means: Array | None) -> Array:
        """The transpose of `to_groups`: the model's statistics from each group's."""
        if item_means is None:
            return statistics[..., 0, :]
        xp, (counts, products) = namespace(statistics, item_means), self._halves(self.contrasts().T @ statistics)
        products = products - self._is_difference() * (counts @ self._shear(item_means))
        counts = xp.where(self._is_difference(), counts @ self._stairs(), counts)
        return xp.concatenate([counts, products], axis=-1).reshape(*statistics.shape[:-2], -1).astype(statistics.dtype)

    def _halves(self, blocks: Array) -> tuple[Array, Array]:
        return blocks[..., : self.num_thresholds], blocks[..., self.num_thresholds :]

    def _is_difference(self) -> np.ndarray:
        return np.arange(len(self.groups))[:, None] > 0

    @like_numpy
    def statistics(self, answers: Array) -> Array:
        """Of one block, from scores shaped (people, items)."""
        (owners, scores), numbers = self.categories(), answers.astype(float)
        counts = (numbers[:, owners] == scores).sum(0).astype(float)
        return namespace(answers).append(counts, (numbers.T @ numbers)[self.pairs()])


def spelled(group: object) -> str:
    """A group's label as it stands in the parameters' names."""
    return f" {whole(group)} ".replace(_VERSUS, " vs. ")[1:-1]

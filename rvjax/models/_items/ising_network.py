"""The Ising network of psychometrics and neural recordings."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.pytree import Array, float_dtype, namespace, take
from rvjax._core.remarks import Remark
from rvjax._inputs.screening import Screen, are_known, known_gaps, like_numpy, stand_in
from rvjax._networks.terms.bitgraph import pack
from rvjax.models._base import Description, Family
from rvjax.models._gibbs import GibbsModel, Simulator
from rvjax.models._items.enumeration import Enumeration
from rvjax.models._items.packed import Answers, PackedAnswers
from rvjax.models._items.responses import read_responses, remark_on_empty_cells
from rvjax.priors import Normal

_MAX_TABLE = 2**18  # entries, completions included; the start takes a derivative of it for every parameter
_ENTRIES_PER_ANSWER = 12  # that can be enumerated in the time that simulation needs for as good an estimate
_SMALL_TABLE = 2**13  # costs less than compiling
_ROUGH_ANSWERS = 2**16  # the pseudo-likelihood only places the start, so a sample of the people will do


@like_numpy
def _statistics(yes: Array) -> Array:
    products = yes.T.astype(float) @ yes.astype(float)
    return namespace(yes).append(products.diagonal(), products[np.triu_indices(len(products), 1)])


class IsingNetwork(GibbsModel):
    """Independent people, whose answers x of 0 and 1 have weight exp(thresholds . x + sum of coupling_ij x_i x_j).

    The parameters are each item's threshold, then the couplings of the pairs i < j in the order of
    `numpy.triu_indices`. A coupling is a log odds ratio given the other items. The likelihood is enumerated where that
    is cheaper than simulating, which `sampler=rvjax.samplers.Langevin()` asks for in any case.

    Args:
        responses: A DataFrame or array with a row for each person and a column for each item, of 0/1, -1/+1 or
            booleans. NaN marks an answer that is missing at random, which is integrated out. The columns of a dict
            or an xarray Dataset are joined by label.
        prior: By default Normal(0, 5) for the thresholds and Normal(0, 2) for the couplings.
    """

    static = ("_items",)

    def __init__(self, responses: Any, *, prior: Any = None) -> None:
        screen = Screen()
        items, answers, remarks = read_responses(responses, screen)
        self._items = tuple(items)
        pairs = list(zip(*np.triu_indices(len(items), 1), strict=True))
        names = [*(f"threshold[{item}]" for item in items), *(f"coupling[{items[a]}, {items[b]}]" for a, b in pairs)]
        super().__init__(names, Normal(0, [5] * len(items) + [2] * len(pairs)) if prior is None else prior)
        if are_known(answers):
            remarks += remark_on_empty_cells(items, np.asarray(answers))
        self._remarks = Remark(remarks)

        yes = answers == 1
        unseen = known_gaps(answers)
        self.observed_statistics = screen.spoil(_statistics(yes))
        self._num_answers = np.float64((~unseen).sum())
        self._answers = Answers(pack(yes.T), pack(np.ones(yes.T.shape, bool)))
        gaps = unseen.any(1)
        self._unseen = None
        if gaps.any():
            self._unseen = (Answers(pack(yes[gaps].T), pack(unseen[gaps].T)), _statistics(yes[gaps]))

        room = min(max(_ENTRIES_PER_ANSWER * answers.size, _SMALL_TABLE), _MAX_TABLE) - 2 ** len(items)
        complete = screen.spoil(_statistics(yes[~gaps]))
        self._enumeration = Enumeration.of(stand_in(answers), complete, room) if room >= 0 else None
        sample = np.random.default_rng(0).permutation(len(answers))[: _ROUGH_ANSWERS // len(items)]
        filled = np.where(unseen, np.nanmean(answers, 0), yes) if gaps.any() else screen.spoil(answers)
        weights = ~unseen * len(answers) / len(sample)
        self._sample = (filled[sample], weights[sample]) if self._enumeration is None else None

    def _split(self, thetas: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The thresholds, and the symmetric matrix of couplings, from parameters on the first axis."""
        count = len(self._items)
        places = np.zeros((count, count), np.int32)
        places[np.triu_indices(count, 1)] = np.arange(1, len(thetas) - count + 1)
        return thetas[:count], take(jnp.concatenate([jnp.zeros_like(thetas[:1]), thetas[count:]]), places + places.T)

    def rough_log_likelihood(self, theta: jax.Array) -> jax.Array:
        thresholds, couplings = self._split(theta)
        if self._enumeration is not None:
            return self._enumeration.log_likelihood(theta, thresholds, couplings)
        assert self._sample is not None
        answers, weights = self._sample
        return (weights * jax.nn.log_sigmoid((2 * answers - 1) * (thresholds[None] + answers @ couplings))).sum()

    def known_log_likelihood(self) -> tuple[np.ndarray, float]:
        return np.zeros(len(self.parameter_names), float_dtype()), -float(self._num_answers * np.log(2))

    def simulator(self, key: jax.Array, thetas: jax.Array) -> Simulator:
        return PackedAnswers(key, self._answers, *self._split(thetas.T))

    def given_data(self) -> "IsingNetwork | None":
        """Of the people with gaps alone, since the others would not vary."""
        if self._unseen is None:
            return None
        return self._replace(_answers=self._unseen[0], observed_statistics=self._unseen[1], _unseen=None)

    def inputs(self) -> dict[str, Any]:
        incomplete = None if self._unseen is None else self._unseen[0].unpacked()
        return {"responses": self._answers.unpacked()[0], "missing responses": incomplete}

    def outcomes(self) -> list[np.ndarray]:
        return [self._answers.unpacked()[0], *(self._unseen[0].unpacked()[1:] if self._unseen else ())]

    def describe(self) -> Description:
        answers = 32 * self._answers.yes.size
        return Description(
            Family.ITEMS,
            is_tractable=self._enumeration is not None,
            simulates_on_request=self._enumeration is not None,
            sweep_cost=(1 + len(self._items) / 16) * answers,
            batch_size=16 * int(np.clip(2**15 // answers, 1, 32)),
            num_origins=3,
        )

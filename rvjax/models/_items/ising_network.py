"""The Ising network of psychometrics and neural recordings."""

from typing import Any

from rvjax._inputs.screening import Screen
from rvjax.models._items.binary import read_binary
from rvjax.models._items.network import ItemNetwork
from rvjax.models._items.priors import Priors


class IsingNetwork(ItemNetwork):
    """Independent people, whose answers x of 0 and 1 have weight exp(thresholds . x + sum of coupling_ij x_i x_j).

    The parameters are each item's threshold, then the couplings of the pairs i < j in the order of
    `numpy.triu_indices`. A coupling is a log odds ratio given the other items. The likelihood is enumerated where that
    is cheaper than simulating, which `sampler=rvjax.samplers.Langevin()` asks for in any case.

    Args:
        responses: A DataFrame or array with a row for each person and a column for each item, of 0/1, -1/+1 or
            booleans. NaN marks an answer that is missing at random, which is integrated out. The columns of a dict
            or an xarray Dataset are joined by label.
        prior: By default Normal(0, 5) for the thresholds and Normal(0, 2) for the couplings.
        edge_prior: As in `OrdinalNetwork`, as are `groups` and `difference_prior`.
    """

    def __init__(
        self,
        responses: Any,
        *,
        prior: Any = None,
        edge_prior: Any = None,
        groups: Any = None,
        difference_prior: Any = None,
    ) -> None:
        screen = Screen()
        super().__init__(read_binary(responses, groups, screen), Priors(prior, edge_prior, difference_prior), screen)

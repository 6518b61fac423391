"""The ordinal Markov random field, for Likert items."""

from typing import Any

from rvjax._inputs.screening import Screen
from rvjax.models._items.network import ItemNetwork
from rvjax.models._items.ordinal import read_ordinal
from rvjax.models._items.priors import Priors


class OrdinalNetwork(ItemNetwork):
    """Independent people, whose scores x have weight exp(sum of threshold_i[x_i] + sum of coupling_ij x_i x_j).

    Scores count from 0, at an item's lowest category. The parameters are a threshold for each category above that,
    item by item, then the couplings of the pairs i < j in the order of `numpy.triu_indices`. Each group after the first
    adds as many differences. The likelihood is enumerated where that is cheaper than simulating.

    Args:
        responses: A DataFrame, array or dict with a column for each item, of whole numbers, booleans or ordered
            categoricals. NaN marks an answer that is missing at random, which is integrated out.
        levels: The categories in order, such as `["never", "sometimes", "often"]` or `range(1, 6)`, or a dict of them
            by item. Words and traced data need it. Any other answer is then an error.
        prior: Of the thresholds and couplings, or with `edge_prior` of the thresholds alone. By default Normal(0, 2)
            for the couplings, and for the thresholds a normal that widens with the levels and the items.
        edge_prior: Of the couplings. `priors.SpikeAndSlab` weighs the evidence for each edge.
        groups: A column's name, or a label for each person. A Series is joined by its index. The parameters are then
            the groups' mean network, and their differences.
        difference_prior: Of one network's worth of differences. By default a `SpikeAndSlab` that suits the scales.
            Thresholds differ by their steps: the log odds of each category against the one below it, with the other
            items at their pooled means.

    Example:
        >>> import rvjax
        >>> model = rvjax.models.OrdinalNetwork({"sleep": [1, 2, 3, 1, 3], "mood": [2, 1, 1, 1, 2]})
        >>> model.parameter_names
        ('threshold[sleep, 2]', 'threshold[sleep, 3]', 'threshold[mood, 2]', 'coupling[sleep, mood]')

    Reference: Marsman, van den Bergh and Haslbeck (2025), Bayesian analysis of the ordinal Markov random field.
    """

    def __init__(
        self,
        responses: Any,
        *,
        levels: Any = None,
        prior: Any = None,
        edge_prior: Any = None,
        groups: Any = None,
        difference_prior: Any = None,
    ) -> None:
        screen = Screen()
        read = read_ordinal(responses, levels, groups, screen)
        super().__init__(read, Priors(prior, edge_prior, difference_prior), screen)

"""The tables of default sizes, over every kind of description."""

import itertools

import pytest

from rvjax._planning import sizes
from rvjax.models._base import Description, Family

FLAGS = ("is_tractable", "simulates_on_request", "is_exact", "is_serial")
GRID = [
    Description(family, sweep_cost=cost, batch_size=batch, **dict(zip(FLAGS, flags, strict=True)))
    for family in (None, *Family)
    for flags in itertools.product((False, True), repeat=len(FLAGS))
    for cost in (100, 1e3, 1e4, 1e6)
    for batch in (8, 512)
]


@pytest.mark.parametrize(
    "table", [lambda facts: sizes._runs(facts, 2), sizes._langevin_runs], ids=["with an accept step", "Langevin"]
)
def test_every_model_has_a_row_and_no_row_is_hidden_by_earlier_ones(table):
    assert {[row[0] for row in table(facts)].index(True) for facts in GRID} == set(range(len(table(GRID[0]))))


@pytest.mark.parametrize("choose", [sizes.default_sizes, sizes.langevin_sizes])
def test_chains_split_evenly_and_more_parameters_never_get_less_thinning_or_warm_up(choose):
    for facts in GRID:
        few, many = choose(facts, 2), choose(facts, 200)
        assert few.num_chains % (few.group_size or 1) == 0
        assert few.num_chains * few.num_draws >= 640
        assert 1 <= few.thin <= many.thin
        assert (few.num_warmup or 0) <= (many.num_warmup or 0)


def test_a_model_from_outside_gets_general_sizes_whatever_it_costs():
    cheap, dear = Description(sweep_cost=1), Description(sweep_cost=1e9)
    assert sizes.default_sizes(cheap, 3) == sizes.default_sizes(dear, 3)
    assert "unknown cost" in sizes.default_sizes(dear, 3).suits and not sizes.is_costly(dear)

"""Users' functions at the edges of the package multiply matrices at full precision, as its own programs do."""

import jax
import numpy as np
import pytest

import rvjax

DRAWS = np.random.default_rng(0).normal(size=(4, 1000, 2))


@pytest.mark.parametrize(
    "call",
    [
        lambda function: rvjax.reduce_variance(DRAWS, -DRAWS, lambda x: x * function(x)),
        lambda function: rvjax.adapters.from_blackjax(DRAWS, function, chain_axis=0),
        lambda function: rvjax.summaries.probability(rvjax.reduce_variance(DRAWS, -DRAWS), lambda x: x < function(x)),
    ],
)
def test_every_product_that_runs_asks_for_it(call):
    precisions = []

    def function(x):
        setting = jax.config.jax_default_matmul_precision
        # Checks that only trace the function never reach this.
        jax.debug.callback(lambda: precisions.append(setting))
        return -x @ x / 2

    call(function)
    jax.effects_barrier()
    assert set(precisions) == {"highest"}

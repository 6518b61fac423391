"""The layouts that shorten compiling give what the plain ones do."""

import jax
import numpy as np
import pytest
import sde_examples

from rvjax._core import random
from rvjax.models._latent.base import LatentModel


@pytest.mark.slow
@pytest.mark.parametrize(("grid", "count", "pathwise"), [((3, 2, 3), 2, True), ((2, 2, 2), 8, False)])
def test_bridges_at_many_thetas_are_those_at_each(grid, count, pathwise):
    model = sde_examples.ou(np.array([0.0, 1, 1.5, 3])).trial(grid=grid)
    thetas = np.array([[0.3, 1.0], [0.6, 0.5]], np.float32)
    keys = random.split(np.zeros(2, np.uint32), len(thetas), len(grid), count)

    def evaluate(owner):
        def both(thetas):
            log_weights = owner.weigh_each(model, thetas, keys).log
            return log_weights, owner.likelihood_scores(model, thetas, keys, log_weights, pathwise)

        return jax.jit(both)(thetas)

    for found, expected in zip(evaluate(type(model)), evaluate(LatentModel), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)

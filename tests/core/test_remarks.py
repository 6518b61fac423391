"""Labels and warnings stay with their own model, though one compiled program serves many."""

import gc
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from truth import SIGMAS, key

from rvjax import latent, models, priors
from rvjax._core.remarks import Remark

pytestmark = pytest.mark.versions


def stack(*trees):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def test_a_second_remark_shares_the_program_and_keeps_its_value():
    traces = []
    through = jax.jit(lambda remark: traces.append(1) or remark)
    assert [through(Remark(text)).value for text in ("first", "second")] == ["first", "second"]
    assert len(traces) == 1


def test_a_stack_outlives_its_members_and_survives_pickling():
    both = stack(*(Remark(np.full(10**5, number)) for number in (1, 2)))
    stored = pickle.dumps(both)
    for _ in range(2):
        gc.collect(0)
        assert [jax.tree.map(lambda leaf, k=k: leaf[k], both).value[0] for k in (0, 1)] == [1, 2]
        del both
        both = pickle.loads(stored)
    with pytest.raises(ValueError, match="Take one"):
        both.value  # noqa: B018


def test_a_value_is_refused_under_a_trace():
    with pytest.raises(TypeError, match="close over the model"):
        jax.jit(lambda remark: remark.value)(Remark(1))


def test_a_trace_applies_each_pending_function_once():
    calls = []

    def read_twice(remark):
        remark = remark.map(lambda value: calls.append(value) or value + 1)
        later = jax.tree.map(lambda leaf: leaf, remark.map(str))
        assert [remark.example, later.example, later.example] == [2, "2", "2"] and calls == [1]
        return later

    program = jax.jit(read_twice)
    assert [program(Remark(value)).value for value in (1, 5)] == ["2", "6"]


def test_a_value_survives_arithmetic_on_the_leaves_and_need_not_pickle():
    remark = Remark(function := lambda: None)
    for change in (jnp.zeros_like, jnp.mean, lambda leaf: leaf.astype(jnp.bfloat16)):
        assert jax.tree.map(change, remark).value is function


def test_a_pickle_from_the_first_releases_opens():
    stored = b"\x80\x02crvjax._core.pytree\nRemark\n)\x81}X\x05\x00\x00\x00valueK\x07sb."
    assert jax.jit(lambda remark: remark)(pickle.loads(stored)).value == 7


def test_a_program_refuses_a_value_that_needs_other_shapes():
    count = jax.jit(lambda remark: remark.compute(np.arange).sum())
    assert count(Remark(3)) == 3
    with pytest.raises(Exception, match="another number of rows or steps"):
        count(Remark(4)).block_until_ready()


def drift(x, theta):
    return theta[0] + 0 * x


def diffusion(x, theta):
    return theta[1]


def test_a_forecast_under_jit_and_vmap_uses_each_models_own_times():
    """Brownian motion from 0, with a drift of 1 and a variance of 0.01 per unit of time."""

    def build(gap):
        prior = priors.Gamma(shape=2, scale=1)
        return models.SDE(drift, diffusion, gap * np.arange(6.0), np.zeros(6), num_latent=2, prior=prior, init=[1, 1])

    def ahead(model):
        return latent.forecast(key(0), model, np.array([1.0, 0.01]), 2, num_draws=100).states

    jitted, batch = jax.jit(ahead), jax.vmap(ahead)(stack(build(1.0), build(10.0)))
    for place, gap in enumerate((1.0, 10.0)):
        for found in (jitted(build(gap)), jax.tree.map(lambda leaf, place=place: leaf[place], batch)):
            np.testing.assert_array_equal(found.index, [6 * gap, 7 * gap])
            np.testing.assert_allclose(found.mean[:, 0], [gap, 2 * gap], atol=SIGMAS * np.sqrt(0.01 * 2 * gap / 100))
    np.testing.assert_array_equal(batch.index, [[6, 7], [60, 70]])


CHAIN = {
    "initial": lambda theta: jnp.array([0.5, 0.5]),
    "transition": lambda theta: jnp.array([[0.0, 1.0], [1.0, 0.0]]),
    "log_emission": lambda y, x, theta: -((y - jnp.where(x, theta[0], 0.0)) ** 2),
    "prior": priors.Flat(),
    "init": [0.0],
}


def test_a_program_refuses_a_model_that_is_further_from_the_time_asked_for():
    def build(last):
        return models.HiddenMarkov(np.zeros(4), times=last + np.arange(-3, 1), **CHAIN)

    ahead = jax.jit(lambda model: latent.forecast(key(0), model, [0.0], [10], num_draws=2).states.values)
    assert ahead(build(9)).shape == (2, 1)
    with pytest.raises(Exception, match="another number of rows or steps"):
        ahead(build(5)).block_until_ready()

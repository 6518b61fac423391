"""What `from_blackjax` reads from a run besides its draws: axes, divergences and the kind of sampler."""

import functools

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm
from truth import key

import rvjax
from rvjax._core.status import Status
from rvjax.adapters import from_blackjax
from rvjax.adapters._blackjax_output import find_chain_axis

adapt = functools.partial(from_blackjax, control=rvjax.Polynomial(1, fit="least_squares"))


def normal(x):
    return -(x**2).sum() / 2


def swapped(tree):
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), tree)


@pytest.fixture(scope="module")
def many():
    """40 steps of 96 chains in a double well, with a step long enough to diverge now and then."""
    hmc = blackjax.hmc(lambda x: -((x**2 - 1) ** 2).sum(), 0.45, jnp.ones(2), 3)

    def advance(states, step_key):
        states, infos = jax.vmap(hmc.step)(jax.random.split(step_key, 96), states)
        return states, (states, infos)

    return jax.device_get(jax.lax.scan(advance, jax.vmap(hmc.init)(jnp.ones((96, 2))), jax.random.split(key(0), 40)))


def test_axes_and_divergences_in_every_layout(many):
    last, history = many
    expected, count = history[0].position[10:].swapaxes(0, 1), history[1].is_divergent[10:].sum()
    assert 0 < count < history[1].is_divergent.sum()
    for states, infos in (history, swapped(history)):
        bare, named = (states.position, infos), (states, {"is_divergent": infos.is_divergent})
        for form in ((last, (states, infos)), (states, infos), [states, infos], named, bare, (last, bare)):
            result = adapt(form, normal, burn_in=10)
            np.testing.assert_array_equal(result.draws, expected)
            assert result.status & Status.DIVERGENT and not result.status & Status.UNADJUSTED
            assert result.details["num_divergent"] == count and result.details["num_divergent"].dtype == np.int32
        for form in (states, (last, states), states.position, (last.position, states.position)):
            result = adapt(form, normal, burn_in=10)
            np.testing.assert_array_equal(result.draws, expected)
            assert "num_divergent" not in result.details and result.context == ("blackjax", "own_density")


def test_divergences_in_the_burn_in_do_not_count(many):
    states, infos = many[1]
    result = adapt(
        (states, infos._replace(is_divergent=infos.is_divergent & (np.arange(40) < 10)[:, None])), burn_in=10
    )
    assert result.details["num_divergent"] == 0 and not result.status & Status.DIVERGENT
    assert result.context == ("blackjax",)


def test_a_list_of_chains_is_not_read_as_its_first(many):
    chains = [jax.tree.map(lambda leaf, chain=chain: leaf[:, chain], many[1][0]) for chain in range(2)]
    with pytest.raises(ValueError, match="Stack them"):
        adapt(chains)


@pytest.mark.slow
def test_the_adapter_runs_under_jit(many):
    result = jax.jit(lambda output: adapt(output, burn_in=10))(many)
    assert result.draws.shape == (96, 30, 2) and result.status & Status.DIVERGENT


def test_the_log_density_tells_chains_from_parameters():
    draws = autoregression(0, 200, 4, 0.5)
    result = adapt({"x": draws}, lambda point: -(point["x"] @ point["x"]) / 2)
    np.testing.assert_allclose(result.draws["x"], draws.swapaxes(0, 1), rtol=1e-6)


def autoregression(seed, steps, chains, correlation):
    draws = np.random.default_rng(seed).normal(size=(steps, chains, 2))
    for step in range(1, steps):
        draws[step] = correlation * draws[step - 1] + np.sqrt(1 - correlation**2) * draws[step]
    return draws


@pytest.mark.parametrize("correlation", [-0.5, 0.5, 0.999])
@pytest.mark.parametrize("shape", [(100, 2), (100, 3), (500, 4), (50, 50), (200, 512), (8, 1000)])
def test_the_dependent_axis_is_time(shape, correlation):
    for seed in range(5):
        drift = 10 * 0.8 ** np.arange(shape[0])[:, None, None] * (seed % 2)
        history = autoregression(seed, *shape, correlation) + drift
        assert find_chain_axis(history, None, shape, 2) == 1
        assert find_chain_axis(history.swapaxes(0, 1), None, shape[::-1], 2) == 0


def test_independent_draws_ask_for_the_axis_only_where_it_matters():
    assert find_chain_axis(autoregression(0, 500, 4, 0), None, (500, 4), 2) == 1
    assert find_chain_axis(autoregression(0, 500, 64, 0), None, (500, 64), 0) == 1
    for shape in ((60, 60), (60, 200)):
        history = autoregression(0, *shape, 0)
        with pytest.raises(ValueError, match="chain_axis=0.*chain_axis=1"):
            adapt(history, normal, burn_in=10)
        assert find_chain_axis(history, history[-1], shape, 10) == 1
        assert find_chain_axis(history, history[:, -1], shape, 10) == 0


def test_only_unadjusted_samplers_are_flagged():
    start = jnp.ones(2)
    mclmc = blackjax.mclmc(normal, L=1.0, step_size=0.5)
    last, (states, infos) = run_inference_algorithm(key(0), mclmc, 100, initial_position=start)
    for form in ((last, (states, infos)), states, (states.position, infos), (last, states.position)):
        assert adapt(form, normal).status & Status.UNADJUSTED

    adjusted = blackjax.adjusted_mclmc(normal, step_size=0.5, num_integration_steps=3)
    result = adapt(run_inference_algorithm(key(0), adjusted, 100, initial_position=start))
    assert not result.status & Status.UNADJUSTED and result.details["num_divergent"] == 0

    sgnht = blackjax.sgnht(lambda x, _: -x)
    steps = jax.random.split(key(1), 100)
    _, states = jax.lax.scan(lambda s, k: (sgnht.step(k, s, None, 0.1),) * 2, sgnht.init(start, key(0)), steps)
    assert adapt(states, normal).status & Status.UNADJUSTED


def test_a_gradient_without_the_prior_is_not_used():
    sampler = blackjax.mgrad_gaussian(lambda x: normal(x - 2), jnp.eye(2), step_size=1.0)
    output = run_inference_algorithm(key(0), sampler, 100, initial_position=jnp.ones(2))
    with pytest.raises(ValueError, match="logdensity_fn"):
        adapt(output)
    np.testing.assert_allclose(adapt(output, lambda x: normal(x) + normal(x - 2)).mean, 1, atol=1e-4)


@pytest.mark.slow
def test_divergences_inside_smc_are_read():
    parameters = {"step_size": 5.0, "inverse_mass_matrix": jnp.ones(1), "num_integration_steps": 5}
    smc = blackjax.tempered_smc(
        normal,
        normal,
        blackjax.hmc.build_kernel(),
        blackjax.hmc.init,
        blackjax.smc.extend_params(parameters),
        blackjax.smc.resampling.systematic,
        2,
    )
    state, info = jax.jit(smc.step)(key(1), smc.init(jax.random.normal(key(0), (200, 1))), 1.0)
    result = adapt((state, info), lambda x: 2 * normal(x))
    assert result.details["num_divergent"] == info.update_info.is_divergent.sum() > 0
    assert result.context == ("blackjax", "smc", "own_density")

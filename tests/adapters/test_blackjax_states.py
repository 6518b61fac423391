"""BlackJAX states that hold their draws in an unusual place."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.smc import inner_kernel_tuning, persistent_sampling, tempered
from blackjax.util import run_inference_algorithm
from scipy import special
from truth import assert_agrees

from rvjax.adapters import from_blackjax

# The log of a gamma variable of shape 3.
EXACT = special.digamma(3)
PARTICLES = np.log(np.random.default_rng(0).gamma(3, size=(1000, 1)))


def density(x):
    return (3 * x - jnp.exp(x)).sum()


def tuned(temperature=1.0):
    state = tempered.TemperedSMCState(PARTICLES, np.full(1000, 1e-3), np.float32(temperature))
    return inner_kernel_tuning.StateWithParameterOverride(state, {"step_size": np.ones(1)})


def persistent(iteration=2):
    """Two tempered generations, the posterior's, and the padding for one more."""
    generations = np.stack([5 * PARTICLES, 2 * PARTICLES, PARTICLES, 0 * PARTICLES])
    schedule = np.array([0, 0.5, 1, 0])
    return persistent_sampling.PersistentSMCState(
        generations, np.zeros((4, 1000)), np.zeros(4), schedule, np.array(iteration)
    )


def with_history(*states):
    return states[-1], (jax.tree.map(lambda *leaves: np.stack(leaves), *states), None)


@pytest.mark.parametrize(
    "output", [tuned(), persistent(), with_history(tuned(0.5), tuned()), with_history(persistent(1), persistent())]
)
def test_smc_states_give_their_last_particles(output):
    result = from_blackjax(output, density)
    np.testing.assert_allclose(result.draws, PARTICLES, rtol=1e-6)
    assert abs(result.mean[0] - EXACT) < 4 * result.mcse[0] < result.plain_mcse[0] and not result.warnings


@pytest.mark.parametrize("state", [tuned(0.5), persistent(1)])
def test_tempered_particles_are_refused(state):
    with pytest.raises(ValueError, match="still tempered"):
        from_blackjax(state, density)


def test_a_state_with_no_posterior_draws_is_refused_by_name():
    with pytest.raises(TypeError, match="cannot read SVGDState, of blackjax.vi.svgd"):
        from_blackjax(blackjax.vi.svgd.SVGDState(PARTICLES, {}, None), density)


@pytest.mark.slow
@pytest.mark.promotes
def test_orbits_count_by_their_weights():
    orbital = blackjax.orbital_hmc(density, 0.5, jnp.ones(1), 5)

    def run(key):
        return run_inference_algorithm(key, orbital, 500, initial_position=jnp.ones(1))

    output = jax.vmap(run)(jax.random.split(jax.random.key(0), 2))
    result = from_blackjax(output, burn_in=100)
    np.testing.assert_array_equal(result.draws[1, :5], output[1][0].positions[1, 100])
    np.testing.assert_allclose(result.weights[1, :5], 5 * output[1][0].weights[1, 100], rtol=1e-4)
    assert_agrees(result, EXACT, ceiling=0.1)

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from rvjax import priors
from rvjax._core import linalg, random
from rvjax._core.bounds import Unconstrain
from rvjax._result import diagnostics

pytestmark = pytest.mark.versions

ONES, PI_COUNTER, PI_KEY = (0xFFFFFFFF,) * 2, (0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(
    ("rounds", "counter", "key", "expected"),
    [
        (13, (0, 0), (0, 0), (0x9D1C5EC6, 0x8BD50731)),
        (13, ONES, ONES, (0xFD36D048, 0x2D17272C)),
        (13, PI_COUNTER, PI_KEY, (0xBA3E4725, 0xF27D669E)),
        (20, (0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
    ],
)
def test_threefry_gives_random123s_known_answers(rounds, counter, key, expected, compiled):
    function = jax.jit(random.threefry, static_argnums=3) if compiled else random.threefry
    assert tuple(map(int, function(np.uint32(key), *np.uint32(counter), rounds))) == expected


def test_keys_are_the_same_on_the_host_and_under_jit():
    key = random.as_key(jax.random.key(3))
    np.testing.assert_array_equal(random.split(key, 2, 3), jax.jit(lambda k: random.split(k, 2, 3))(key))
    assert len(np.unique(random.split(key, 1000), axis=0)) == 1000


def test_uniform_and_normal_numbers_have_their_distributions():
    key = random.as_key(jax.random.key(0))
    assert stats.kstest(random.uniform(key, 1, (100_000,), np.float32), "uniform").pvalue > 1e-4
    assert stats.kstest(random.normal(key, 2, (100_000,), np.float32), "norm").pvalue > 1e-4
    extremes = np.uint32([0, 0xFFFFFFFF])
    assert 0 < random.to_uniform(extremes, np.float32).min() < random.to_uniform(extremes, np.float32).max() < 1
    assert np.isfinite(random.to_normal(extremes, np.float32)).all()


@jax.jit
def round_trip(space, theta):
    slope = jax.jacfwd(space.inverse)(space.forward(theta))[0]
    log_density = lambda free: -space.inverse(free).sum() + space.log_jacobian(space.inverse(free))  # noqa: E731
    return space.inverse(space.forward(theta)), slope, jax.grad(log_density)(space.forward(theta))


@given(st.sampled_from([-np.inf, -1e6, 0.0]), st.sampled_from([np.inf, 1e6, 1.0]), st.floats(0.01, 0.99))
def test_the_unconstraining_map_inverts_and_has_its_jacobian_in_float32(low, high, value):
    space, theta = Unconstrain(*np.float32([[low], [high], [0.4]])), np.float32([value])
    back, slope, score = round_trip(space, theta)
    np.testing.assert_allclose(back, theta, rtol=2e-5)
    np.testing.assert_allclose(slope, space.slope(theta), rtol=1e-4)
    np.testing.assert_allclose(score, space.score(theta, -1.0), atol=1e-4)


@given(st.integers(0, 1000))
def test_small_factorisations_agree_with_numpy(seed):
    generator = np.random.default_rng(seed)
    factor, right = generator.normal(size=(4, 8)), generator.normal(size=(4, 2))
    matrix, root = factor @ factor.T, np.linalg.cholesky(factor @ factor.T)
    np.testing.assert_allclose(jax.jit(linalg.cholesky)(matrix), root, atol=1e-4)
    np.testing.assert_allclose(jax.jit(linalg.solve_positive)(matrix, right), np.linalg.solve(matrix, right), atol=1e-4)
    solve = jax.jit(linalg.solve_triangular, static_argnums=2)
    np.testing.assert_allclose(solve(root, right, True), np.linalg.solve(root.T, right), atol=1e-4)
    np.testing.assert_allclose(solve(root, right, False), np.linalg.solve(root, right), atol=1e-4)


@pytest.mark.parametrize("length", [300, 3000])
def test_the_long_run_variance_is_that_of_an_autoregression(length):
    from scipy.signal import lfilter

    series = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(8, length + 100, 100)), axis=1)[:, 100:]
    estimates = jax.jit(diagnostics.variance_of_mean)(series - series.mean((0, 1)))
    # Geyer's estimate is meant to err a little on the high side.
    assert 0.95 < np.mean(estimates) * 8 * length * (1 - 0.8) ** 2 < 1.15


def test_rhat_agrees_with_arviz():
    import arviz

    series = np.random.default_rng(0).normal(size=(4, 200)) + [[0], [0], [0], [1]]
    ours = diagnostics.rhat((series - series.mean())[..., None])[0]
    np.testing.assert_allclose(ours, arviz.rhat(series, method="split"), rtol=1e-4)


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        (priors.Normal([0, 1], 2), stats.norm([0, 1], 2).logpdf),
        (priors.Uniform(0, [1, 4]), stats.uniform(0, [1, 4]).logpdf),
        (priors.Gamma(shape=2, scale=[1, 3]), stats.gamma(2, scale=[1, 3]).logpdf),
        (priors.Truncated(priors.Normal(0, 1), low=0), lambda x: np.where(x > 0, stats.norm.logpdf(x), -np.inf)),
    ],
)
def test_priors_agree_with_scipy(prior, expected):
    for theta in np.array([[0.5, 2.0], [-0.5, 2.0]]):
        np.testing.assert_allclose(prior.log_prob(theta), expected(theta).sum(), rtol=1e-5)

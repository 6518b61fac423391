import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from truth import DATA, assert_agrees, gaussian_draws, log_gamma_chains

import rvjax
from rvjax import Kernel, Lasso, Neural, Polynomial, Ridge, reduce_variance
from rvjax._controls.basis import count_terms, monomial_basis
from rvjax._core.status import Status

PAPER = Polynomial(2, fit="least_squares")
# The output of the R package ZVCV 2.1.3 on these draws.
ZVCV = [
    (Polynomial(1, fit="least_squares"), [0.92842165941, 2.98794481393, 0.574595568989], 1e-8),
    (Polynomial(2, fit="least_squares"), [0.924102783851, 3.00340471984, 0.56869894466], 1e-8),
    (Polynomial(3, fit="least_squares"), [0.923259582227, 2.99628155324, 0.580480904851], 1e-8),
    (Polynomial(4, fit="least_squares"), [0.922725440652, 2.98842149341, 0.580969480077], 1e-8),
    (Kernel(0, length_scale=1, nugget=0, cross_fit=False, whiten=False), [0.930064, 2.997793, 0.580768], 1e-4),
    (Kernel(1, order=2, length_scale=1, nugget=0, cross_fit=False, whiten=False), [0.939880, 2.996966, 0.582782], 1e-4),
]


def stein_draws():
    table = np.loadtxt(DATA / "stein_draws.csv", delimiter=",", skiprows=1)
    return table[:, :3], table[:, 3:], np.column_stack([table[:, 0], table[:, 1] ** 2, np.sin(table[:, 2])])


@pytest.mark.parametrize(("control", "expected", "tolerance"), ZVCV)
def test_agrees_with_zvcv(x64, control, expected, tolerance):
    result = reduce_variance(*stein_draws(), control=control)
    np.testing.assert_allclose(result.plain_mean, [0.912927846035, 3.028036384179, 0.598003643008], atol=1e-10)
    np.testing.assert_allclose(result.mean, expected, atol=tolerance, rtol=0)


def test_float32_holds_at_degree_four():
    control, expected, _ = ZVCV[3]
    np.testing.assert_allclose(reduce_variance(*stein_draws(), control=control).mean, expected, atol=2e-5)


@given(st.integers(1, 4), st.integers(1, 4), st.sampled_from([None, 1, 2]))
def test_the_basis_has_every_monomial_once(size, degree, interactions):
    exponents = monomial_basis(size, degree, interactions).exponents()
    every = [e for e in np.ndindex(*[degree + 1] * size) if 0 < sum(e) <= degree]
    expected = {e for e in every if np.count_nonzero(e) <= (interactions or degree)}
    assert sorted(map(tuple, exponents.tolist())) == sorted(expected)
    assert count_terms(size, degree, interactions) == len(expected)


@pytest.mark.parametrize("whiten", [False, True])
@pytest.mark.slow
def test_phi_describes_the_trial_function(x64, whiten):
    draws, scores, values = stein_draws()
    result = reduce_variance(draws, scores, values[:, 2], control=Polynomial(3, "least_squares", whiten=whiten))
    powers, centre, whitening = (np.asarray(result.details[name]) for name in ("exponents", "centre", "whitening"))

    def trial(z):
        return result.phi @ jnp.stack(
            [jnp.prod(jnp.stack([z[j] ** int(p) for j, p in enumerate(row)])) for row in powers]
        )

    def control(z, u):
        return jnp.trace(jax.hessian(trial)(z)) + jax.grad(trial)(z) @ u

    expected = jax.jit(jax.vmap(control))((draws - centre) @ whitening, scores @ np.linalg.inv(whitening).T)
    np.testing.assert_allclose(result.controlled - result.values, expected, atol=1e-8)


def test_the_exponential_example_has_zero_variance_at_degree_two(x64):
    draws = np.random.default_rng(0).gamma(2, 1 / 4, 500)
    result = reduce_variance(draws, 1 / draws - 4, control=PAPER)
    np.testing.assert_allclose(result.controlled, 2 / 4, atol=1e-11)
    np.testing.assert_allclose(result.phi, [0, 1 / 8], atol=1e-11)
    assert 1e20 < result.variance_reduction < np.inf


@given(st.integers(0, 100), st.sampled_from([1e-8, 1.0, 1e8]), st.sampled_from([0.0, 0.9, 0.99999]))
def test_float32_recovers_a_gaussian_mean_however_scaled_or_collinear(seed, scale, correlation):
    draws, scores, mean = gaussian_draws(seed, 400, 3, correlation)
    units = np.array([scale, 1, 1 / scale])
    result = reduce_variance(draws * units, scores / units)
    np.testing.assert_allclose(result.mean / units, mean, atol=2e-4)
    assert result.warnings == ()


def test_collinear_columns_do_no_harm_with_many_float32_draws():
    generator = np.random.default_rng(0)
    draws = np.column_stack([generator.normal(size=100_000), generator.normal(size=100_000)])
    draws[:, 1] = draws[:, 0] + 1e-3 * draws[:, 1]
    precision = np.linalg.inv([[1, 1], [1, 1 + 1e-6]])
    result = reduce_variance(draws, -draws @ precision, control=Polynomial(3, "least_squares"))
    np.testing.assert_allclose(result.mean, 0, atol=2e-5)


def test_pytrees_keep_their_shape_and_names():
    draws, scores, mean = gaussian_draws(0, 400, 3)
    split = lambda rows: {"a": rows[:, 0].reshape(4, 100), "b": rows[:, 1:].reshape(4, 100, 2)}  # noqa: E731
    result = reduce_variance(split(draws), split(scores), lambda p: {"sum": p["a"] + p["b"].sum(), "both": (p["b"], 1)})
    np.testing.assert_allclose(result.mean["sum"], mean.sum(), atol=1e-4)
    np.testing.assert_allclose(result.mean["both"][0], mean[1:], atol=1e-4)
    assert result.names == ("both.0[0]", "both.0[1]", "both.1", "sum")
    assert (result.mean["both"][1], result.mcse["both"][1], result.variance_reduction["both"][1]) == (1, 0, 1)
    assert result.controlled["sum"].shape == (4, 100) and result.draws["b"].shape == (4, 100, 2)
    assert result.warnings == ()


def test_importance_weights_target_the_weighted_posterior():
    draws = np.random.default_rng(0).normal(0.5, 1.3, 4000)
    weights = np.exp(3 * draws - np.exp(draws)) / stats.norm.pdf(draws, 0.5, 1.3)
    assert_agrees(reduce_variance(draws, 3 - np.exp(draws), weights=1e30 * weights), special.digamma(3))
    assert "weights have collapsed" in " ".join(
        reduce_variance(draws, 3 - np.exp(draws), weights=np.exp(-2e5 * draws**2)).warnings
    )


def test_a_cut_off_posterior_needs_its_bounds():
    target = stats.truncnorm(-0.5, 2)
    draws = target.rvs(4000, random_state=0)
    bounded, naive = reduce_variance(draws, -draws, bounds=(-0.5, 2)), reduce_variance(draws, -draws)
    assert_agrees(bounded, target.mean())
    assert bounded.variance_reduction > 100
    assert "bounds=" in naive.warnings[0] and abs(naive.mean - target.mean()) < 2 * naive.mcse


@pytest.mark.slow
def test_it_works_under_jit_vmap_and_grad():
    draws, scores, mean = gaussian_draws(0, 200, 2)
    both = jax.jit(jax.vmap(lambda sign: reduce_variance(draws, sign * scores, control=PAPER)))(jnp.array([1.0, -1.0]))
    np.testing.assert_allclose(both.mean[0], mean, atol=1e-4)
    assert both.status.tolist() == [0, Status.SCORE_MISMATCH] and "sign" in both.warnings[0]

    def second_moment(shift):
        return reduce_variance(draws + shift, scores, lambda x: x[0] ** 2, control=PAPER).mean

    np.testing.assert_allclose(jax.jit(jax.grad(second_moment))(0.5), 2 * (mean[0] + 0.5), rtol=1e-3)
    broken = jax.jit(lambda x: reduce_variance(x.at[3, 0].set(jnp.nan), scores, control=PAPER))(jnp.asarray(draws))
    assert "NaN" in broken.warnings[0]


def chains(seed=0, **options):
    return log_gamma_chains(seed, 4, 1000, **options)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x, u: (x, -u), "sign"),
        (lambda x, u: (np.exp(x), u), "same space"),
        (lambda x, u: (x, u[::-1]), "order"),
        (lambda x, u: (x + np.arange(4)[:, None, None], u), "not converged"),
        (lambda x, u: (0 * x + x[:, :1], 0 * u + u[:, :1]), "stuck"),
        (lambda x, u: (0 * x + 1, 0 * u + 1), "stuck"),
        (lambda x, u: (x + 1e6, u), "precision"),
    ],
)
def test_it_warns_and_claims_no_precision(spoil, message):
    result = reduce_variance(*spoil(*chains()))
    assert message in " ".join(result.warnings) and message in " ".join(str(result).split())
    assert result.mcse > 0.01 and result.variance_reduction < 1e4


@pytest.mark.slow
def test_intervals_cover_and_the_long_run_fit_gains_on_noisy_scores():
    errors = {}
    for name, control in {"auto": Polynomial(), "paper": PAPER}.items():
        results = [reduce_variance(*chains(seed, noise=3**0.5), control=control) for seed in range(100)]
        errors[name] = np.array([float(r.mean[0] - special.digamma(3)) for r in results])
        assert (np.abs(errors[name]) < 1.96 * np.array([r.mcse[0] for r in results])).sum() >= 88
        assert sum(bool(r.warnings) for r in results) <= 1
    assert np.mean(errors["auto"] ** 2) < 0.7 * np.mean(errors["paper"] ** 2)


def test_the_default_is_never_noticeably_worse_than_the_plain_mean():
    results = [reduce_variance(*log_gamma_chains(seed, 1, 150, 0.5, noise=100)) for seed in range(200)]
    ours, plain = (
        np.array([getattr(r, name)[0] for r in results]) - special.digamma(3) for name in ("mean", "plain_mean")
    )
    assert np.mean(ours**2) < 1.1 * np.mean(plain**2)


@pytest.mark.parametrize("control", [Ridge(3), Lasso(3), Kernel(), Kernel(0, order=2), Neural(num_steps=200)])
def test_other_controls_are_right_and_gain(control):
    result = reduce_variance(*chains(noise=0.05), control=control)
    assert_agrees(result, special.digamma(3))
    assert result.variance_reduction > 50


@pytest.mark.parametrize("control", [Lasso(), Ridge(interactions=1), Polynomial(3, interactions=1)])
@pytest.mark.slow
def test_fifty_parameters_gain_from_two_thousand_draws(control):
    draws = np.log(np.random.default_rng(0).gamma(3, size=(2000, 50)))
    scores = 3 - np.exp(draws)
    result = reduce_variance(draws, scores, draws[:, :2], control=control)
    assert_agrees(result, special.digamma(3))
    linear = 1 / (1 - np.corrcoef(draws[:, 0], scores[:, 0])[0, 1] ** 2)
    assert (result.variance_reduction > 2.5 * linear).all()


def test_whitening_many_parameters_adds_no_bias():
    errors = []
    for seed in range(8):
        draws = np.log(np.random.default_rng(seed).gamma(30, size=(2000, 30)))
        result = reduce_variance(draws, 30 - np.exp(draws), control=Polynomial(2, whiten=True, interactions=1))
        errors.append((result.mean - special.digamma(30)) / result.mcse)
    assert np.mean(np.abs(errors) < 1.96) > 0.88


@pytest.mark.parametrize("cross_fit", [False, True])
def test_repeated_draws_change_no_interpolating_kernel_estimate(x64, cross_fit):
    draws, scores, values = (part[:80] for part in stein_draws())
    control = Kernel(length_scale=0.7, nugget=0, whiten=False, cross_fit=cross_fit)
    once = reduce_variance(draws, scores, values, control=control)
    twice = reduce_variance(*(np.repeat(part, 2, axis=0) for part in (draws, scores, values)), control=control)
    np.testing.assert_allclose(twice.mean, once.mean, atol=1e-6)


DRAWS, SCORES, _ = gaussian_draws(0, 50, 3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"draws": np.where(np.arange(50)[:, None] == 7, np.nan, DRAWS)}, r"draws must be finite.*\(7, 0\)"),
        ({"scores": SCORES * np.inf}, "scores must be finite"),
        ({"scores": SCORES[:, :2]}, "shape of draws"),
        ({"draws": DRAWS.T, "scores": SCORES.T}, "has_chains"),
        ({"g": np.ones(49)}, "Values of g"),
        ({"g": lambda x: jnp.log(x - 100)}, r"g\(draws\) must be finite"),
        ({"control": Polynomial(6)}, "83 terms and needs more draws"),
        ({"control": Polynomial(500)}, "too many for memory"),
        ({"weights": np.zeros(50)}, "not all zero"),
        ({"control": Polynomial}, "control must be an object"),
        ({"control": Neural()}, "twice as many draws"),
        ({"weights": -np.ones(50)}, "non-negative"),
        ({"weights": np.ones(3)}, "one number per draw"),
        ({"bounds": (2, 3)}, "outside the bounds"),
        ({"draws": DRAWS.astype(complex)}, "real numbers"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        reduce_variance(**{"draws": DRAWS, "scores": SCORES, **changes})


@pytest.fixture(scope="module")
def gamma_result():
    return reduce_variance(*chains(noise=0.1))


def test_summaries_match_closed_forms_and_gain(gamma_result):
    target, points, levels = stats.loggamma(3), np.array([0.0, 1.0, 1.7]), np.array([0.05, 0.5, 0.95])
    for summary, expected in [
        (rvjax.summaries.sd(gamma_result), target.std()),
        (rvjax.summaries.covariance(gamma_result), target.var()),
        (rvjax.summaries.cdf(gamma_result, points), target.cdf(points)[:, None]),
        (rvjax.summaries.density(gamma_result, points), target.pdf(points)[:, None]),
        (rvjax.summaries.quantiles(gamma_result, levels), target.ppf(levels)[:, None]),
    ]:
        assert_agrees(summary, expected, ceiling=0.025)
        assert (summary.mcse < summary.plain_mcse / 2).all(), summary
    assert_agrees(rvjax.summaries.probability(gamma_result, lambda x: x > 1), target.sf(1))


def test_an_unseen_event_is_not_reported_as_impossible(gamma_result):
    never = rvjax.summaries.probability(gamma_result, lambda x: x > 50)
    assert never.mean == 0 and never.mcse > 0 and "only bounded" in never.warnings[0]


@pytest.mark.slow
def test_marginals_respect_bounds():
    target = stats.truncnorm(-0.5, 2)
    draws, points = target.rvs((4, 1000, 1), random_state=0), np.array([-1, -0.3, 1.0, 3])
    result = reduce_variance(draws, -draws, bounds=(-0.5, 2))
    assert_agrees(rvjax.summaries.density(result, points), target.pdf(points)[:, None])
    assert_agrees(rvjax.summaries.quantiles(result, [0.1, 0.3, 0.6, 0.9]), target.ppf([[0.1], [0.3], [0.6], [0.9]]))

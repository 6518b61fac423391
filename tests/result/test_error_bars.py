"""Heavy tails, falling back to the plain mean, and R-hat for many short chains."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from truth import assert_agrees, assert_mean, assert_near, gaussian_draws, key, log_gamma_chains

import rvjax
from benchmarks.calibration import PROBLEMS, densities, study
from rvjax import Polynomial, models, priors, reduce_variance, summaries
from rvjax._controls.base import Problem
from rvjax._controls.basis import monomial_basis
from rvjax._core.status import Status
from rvjax._core.tails import Tails


def pooled_verdict(runs, scale):
    return study.Tally(*np.sum([study.count(*run, scale) for run in runs], axis=0)).verdict(is_sound=True)


@pytest.mark.parametrize(
    ("name", "seeds"),
    [
        pytest.param("log-gamma, 128 chains of 40", 300, marks=pytest.mark.calibration),
        ("log-gamma, 100 parameters", 10),
    ],
)
def test_intervals_cover_and_would_not_if_half_as_wide_again_or_a_third_narrower(name, seeds):
    runs = [study.measure(PROBLEMS[name]._replace(seeds=seeds))]
    assert pooled_verdict(runs, 1) == "holds"
    assert "holds" not in (pooled_verdict(runs, 1.5), pooled_verdict(runs, 1 / 1.5))


@pytest.mark.calibration
def test_intervals_cover_in_heavy_tails_and_would_not_if_a_third_narrower():
    names = ["Student t(3), E abs(x)", "inverse gamma(3)", "inverse gamma(5)"]
    runs = [study.measure(PROBLEMS[name]._replace(seeds=250)) for name in names]
    assert all(pooled_verdict([run], 1) != "misses" for run in runs)
    assert (pooled_verdict(runs, 1), pooled_verdict(runs, 1 / 1.5)) == ("holds", "misses")


@pytest.mark.parametrize("name", [name for name, problem in densities.PROBLEMS.items() if not problem.is_sound])
def test_unsound_problems_warn(name):
    assert study.tally(PROBLEMS[name]._replace(seeds=30)).verdict(is_sound=False) == "holds"


@pytest.mark.parametrize("freedom", [1, 3])
def test_damped_controls_have_mean_zero_where_polynomials_have_no_mean(x64, freedom):
    # Even quantiles of the normal, mapped to the Student t, integrate far into both tails.
    normals = np.linspace(-7, 7, 4001)
    weights = special.softmax(-(normals**2) / 2)
    x = np.sign(normals) * stats.t(freedom).isf(special.ndtr(-np.abs(normals)))

    def problem(points):
        return Problem(points[:, None], (-(freedom + 1) * points / (freedom + points**2))[:, None], None, None)

    basis = monomial_basis(1, 6, None)
    damping = basis.damping(problem(stats.t(freedom).rvs(4000, random_state=0)))
    damped, undamped = (np.asarray(basis.design(problem(x), jnp.ones(1), d))[1:] for d in (damping, None))
    assert np.abs(damped @ weights / (np.abs(damped) @ weights)).max() < 1e-4
    assert np.abs(undamped[-1] @ weights / (np.abs(undamped[-1]) @ weights)) > 0.9


@given(st.integers(0, 1000), st.floats(0.3, 1.5), st.sampled_from([1e-6, 1.0, 1e6]))
def test_the_tail_shape_is_a_pareto_samples_at_any_scale(seed, shape, scale):
    generator = np.random.default_rng(seed)
    sizes = generator.random(5000) ** -shape
    tails = Tails.of(scale * np.concatenate([sizes, -sizes * 0, -(generator.random(5000) ** -shape)])[:, None])
    assert abs(tails.shape[0] / shape - 1) < 4.5 / tails.num_extremes**0.5


def test_the_papers_estimator_is_not_damped_and_warns_in_heavy_tails():
    target = densities.T3()
    assert target.reduce(0, control=Polynomial(2, "least_squares")).warnings == ()
    result = target.reduce(0, control=Polynomial(5, "least_squares"))
    assert result.status & Status.INVALID_CONTROL and "theta[0] seems to have moments" in str(result.warnings)


def test_an_inflated_error_bar_does_not_pass_for_agreement():
    draws, scores, mean = gaussian_draws(0, 400, 2)
    assert_agrees(result := reduce_variance(draws, scores), mean)
    with pytest.raises(AssertionError, match="too wide"):
        assert_agrees(dataclasses.replace(result, mcse=result.plain_mcse), mean)


def test_quantiles_need_no_variance():
    result = densities.student(1, np.positive, 0).reduce(0)
    assert result.status == Status.HEAVY_TAILS and "g[0] has Pareto shape" in result.warnings[0]
    assert_agrees(summaries.quantiles(result, [0.25, 0.9]), stats.cauchy.ppf([[0.25], [0.9]]), ceiling=0.025)


def assert_plain(result):
    for ours, plain in ((result.mean, result.plain_mean), (result.mcse, result.plain_mcse)):
        np.testing.assert_array_equal(ours, plain)
    np.testing.assert_allclose(result.controlled, result.values, atol=1e-5)
    assert (result.variance_reduction == 1).all() and not np.any(result.phi)
    assert "plain means" in str(result) and "Plain means are reported" in " ".join(result.warnings)


def test_scores_that_pass_the_identities_but_move_a_mean_too_far_are_dropped():
    # The error is orthogonal to 1 and x, so only controls of a higher degree feel it.
    x = np.random.default_rng(0).normal(size=(4, 1000, 1))
    result = reduce_variance(x, -x + 0.15 * (x**2 - 1), x**3)
    assert_plain(result)
    assert not result.details["score_miss"].any() and "would move the mean of g[0]" in result.warnings[0]
    assert_near(result, 0)


def test_summaries_drop_the_scores_that_their_result_dropped():
    draws, scores = log_gamma_chains(0, 4, 1000)
    result, target = reduce_variance(draws, -scores), stats.loggamma(3)
    assert_plain(result)
    for summary, truth in [(summaries.sd(result), target.std()), (summaries.cdf(result, [1.0]), target.cdf(1))]:
        assert_plain(summary)
        assert_near(summary, truth)


def test_falling_back_works_under_jit():
    draws, scores, _ = gaussian_draws(0, 400, 2)
    assert_plain(jax.jit(reduce_variance)(draws, scores + 1))


def test_an_undeclared_bound_gives_the_plain_mean_and_is_located():
    model = models.Exponential(4.0, prior=lambda theta: jnp.where(theta[0] < 1.5, 0, -jnp.inf))
    result = rvjax.estimate(key(0), model)
    assert_plain(result)
    assert "it is zero at rate = 1.5" in " ".join(result.warnings)


@given(st.integers(0, 1000), st.sampled_from([0.0, 3.0, 100.0]), st.sampled_from([2.5, 30.0]))
def test_the_default_never_has_a_larger_mcse_than_the_plain_mean(seed, noise, freedom):
    generator = np.random.default_rng(seed)
    x = generator.standard_t(freedom, (2, 100, 2))
    scores = -(freedom + 1) * x / (freedom + x**2) + noise * generator.standard_t(2.5, x.shape)
    result = reduce_variance(x, scores, np.cos(5 * x))
    assert (result.mcse <= result.plain_mcse).all() and not result.status & Status.OVERFITTED


def short_chains(seed, chains, correlation=0.0):
    return log_gamma_chains(seed, chains, 40, correlation, shape=1e4)


@pytest.mark.parametrize("chains", [16, 128])
@pytest.mark.parametrize("trouble", ["apart", "drifting"])
def test_short_chains_that_have_not_converged_warn(chains, trouble):
    import arviz

    draws, scores = short_chains(0, chains)
    apart = stats.norm.ppf((np.random.default_rng(0).permutation(chains) + 0.5) / chains)[:, None, None]
    draws = draws + 0.006 * (apart if trouble == "apart" else np.repeat([1, -1], 20)[:, None])
    assert 1.12 < arviz.rhat(draws[..., 0], method="split") < 1.22
    result = reduce_variance(draws, scores)
    assert result.status & Status.UNCONVERGED and f"R-hat is {result.rhat[0]:.3f} for theta[0]" in result.warnings[0]


def test_many_short_chains_that_have_converged_do_not_warn():
    import arviz

    runs = [short_chains(seed, 128, correlation=0.8) for seed in range(40)]
    assert arviz.rhat(runs[0][0][..., 0], method="split") > 1.12
    results = [reduce_variance(*run) for run in runs]
    assert sum(bool(result.warnings) for result in results) <= 2
    assert_mean([result.plain_mean for result in results], special.digamma(1e4))


@pytest.mark.slow
def test_a_default_run_that_has_nearly_converged_is_doubled(monkeypatch):
    model = models.Tractable(lambda theta: -theta @ theta / 2, [0.0], prior=priors.Flat())
    monkeypatch.setattr("rvjax._core.status.MAX_RHAT", 0.9)
    assert rvjax.estimate(key(0), model).draws.shape == (16, 2000, 1)
    assert rvjax.estimate(key(0), model, num_draws=1000).draws.shape == (16, 1000, 1)


@pytest.mark.parametrize("freedom", [3, 1000])
@pytest.mark.slow
def test_phi_describes_the_trial_function_with_and_without_damping(x64, freedom):
    units = np.array([1.0, 5.0])
    x, scores, values = (part[0] for part in densities.student(freedom, np.cos, 0, 2).draw(np.random.default_rng(0)))
    result = reduce_variance(
        x * units, scores / units, values[:, 0], control=Polynomial(3, whiten=False, cross_fit=False)
    )
    powers, centre, whitening, middle, spread = (
        np.asarray(result.details[name])
        for name in ("exponents", "centre", "whitening", "damping_centre", "damping_spread")
    )
    assert (spread > 0).tolist() == [freedom == 3] * 2

    def control(degrees, point, score):
        def trial(at):
            terms = [jnp.prod(jnp.stack([at[j] ** int(p) for j, p in enumerate(row)])) for row in powers]
            return jnp.where(np.isin(powers.sum(1), degrees), result.phi, 0) @ jnp.stack(terms)

        return jnp.trace(jax.hessian(trial)(point)) + jax.grad(trial)(point) @ score

    z, u = (x * units - centre) @ whitening, scores / units @ np.linalg.inv(whitening).T
    w, v = z, u
    if freedom == 3:  # z = middle + 2 spread sinh(w / 2), and the score of w gains the log-Jacobian's slope
        w = 2 * np.arcsinh((z - middle) / (2 * spread))
        v = u * spread * np.cosh(w / 2) + np.tanh(w / 2) / 2
    expected = jax.jit(jax.vmap(lambda z, u, w, v: control([1, 2], z, u) + control([3], w, v)))(z, u, w, v)
    np.testing.assert_allclose(result.controlled - result.values, expected, atol=1e-8)

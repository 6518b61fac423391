"""`Hierarchical` and `NumPyro`."""

import functools

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from interrupts import interrupt_in
from scipy import special, stats
from truth import ISING, SIGMAS, assert_agrees, assert_near, assert_same, exact, key

import rvjax
from benchmarks import groups, problems
from rvjax import Status, models, networks, plots, priors, summaries
from rvjax.adapters import observe

promotes = pytest.mark.promotes


def log_normal(theta, data):
    return -(((data[0] - theta[0]) / data[1]) ** 2) / 2


def measured(value, error):
    return models.Tractable(log_normal, [0], data=np.array([value, error]), parameter_names=["effect"])


# The eight schools of Rubin (1981), with one more that says nothing and one that says much.
VALUES = np.array([28, 8, -3, 7, -1, 1, 18, 12, 0, 6.0])
ERRORS = np.array([15, 10, 16, 11, 9, 11, 10, 18, 1e4, 0.01])
SCHOOLS = dict(zip("abcdefghij", map(measured, VALUES, ERRORS), strict=True))


def schools(**options):
    return models.Hierarchical(
        SCHOOLS, **{"mean_prior": priors.Normal(0, 5), "sd_prior": priors.HalfNormal(5)} | options
    )


def school_means(scale=5, prior_power=1, likelihood_power=1):
    """By quadrature over the mean and the sd, with the log evidence."""
    mean, sd = exact.grid((-25, 35, 1200), (0, 30, 1200)).T[..., None]
    errors = ERRORS / likelihood_power**0.5
    prior = stats.norm.logpdf(mean, 0, 5) + stats.halfnorm.logpdf(sd, 0, scale)
    logs = prior_power * prior[:, 0] + stats.norm.logpdf(VALUES, mean, np.hypot(sd, errors)).sum(1)
    own = mean + (VALUES - mean) * sd**2 / (sd**2 + errors**2)
    return special.softmax(logs) @ np.hstack([mean, sd, own]), special.logsumexp(logs)


@functools.cache
def school_fit():
    return rvjax.estimate(key(0), schools())


@pytest.mark.versions
@pytest.mark.slow
def test_groups_that_say_little_and_much_with_an_sd_near_zero():
    result = school_fit()
    assert result.names[:3] == ("mean[effect]", "sd[effect]", "effect[a]")
    assert_agrees(result, school_means()[0], 2e-3, ceiling=0.02)


@pytest.mark.slow
def test_sensitivity_scales_the_top_level_prior():
    found = summaries.sensitivity(school_fit())
    for kind in ("prior", "likelihood"):
        above, below = (school_means(**{f"{kind}_power": np.exp(step)})[0] for step in (0.01, -0.01))
        assert (np.abs(found.mean[kind] - (above - below) / 0.02) < SIGMAS * found.mcse[kind] + 2e-3).all()
        assert (found.mcse[kind] < 0.1 * school_fit().sd).all()


@pytest.mark.slow
def test_derivatives_in_the_scale_of_the_sd_prior():
    found = summaries.derivatives(school_fit(), priors.HalfNormal, 5.0, names=["sd[effect]"])
    above, below = school_means(5.05), school_means(4.95)
    for place, name in enumerate(("mean", "log_evidence")):
        assert (np.abs(found.mean[name] - (above[place] - below[place]) / 0.1) < SIGMAS * found.mcse[name] + 1e-4).all()
    assert found.mcse["log_evidence"] < 0.01


def test_a_common_fit_with_a_covariate_is_a_weighted_regression():
    heat = pd.Series(np.linspace(-1, 1, 10), list(SCHOOLS), name="heat")
    members = dict(zip(SCHOOLS, map(measured, VALUES, ERRORS.clip(1)), strict=True))
    wide = priors.Normal(0, 5)
    model = models.Hierarchical(members, varying=[], covariates=heat[::-1], mean_prior=wide, slope_prior=wide)
    design = np.column_stack([np.ones(10), heat]) / ERRORS.clip(1)[:, None]
    truth = np.linalg.solve(design.T @ design + np.eye(2) / 25, design.T @ (VALUES / ERRORS.clip(1)))
    result = rvjax.estimate(key(0), model, lambda theta: theta[:3])
    assert model.parameter_names[:3] == ("mean[effect]", "slope[effect, heat]", "effect[a]")
    assert_agrees(result, [*truth, truth[0] - truth[1]], 1e-4)
    with pytest.raises(ValueError, match="no g"):
        model.group_draws(result, "a")


@pytest.mark.slow
def test_classrooms_match_quadrature_and_are_checked_and_simulated_by_group():
    rooms = [*groups.classrooms()[:10:2], np.zeros((11, 11), int)]  # the last is empty
    model = groups.classroom_model(rooms)
    result = rvjax.estimate(key(0), model, precision=0.04)
    answer = groups.classroom_answer(rooms)
    assert_agrees(result, answer.mean, answer.accuracy, ceiling=0.04)
    np.testing.assert_allclose(model.group_draws(result, 4).mean(0), np.asarray(result.plain_mean)[[8, 14]], 1e-3)
    for group in (0, 4):
        fit = networks.goodness_of_fit(key(1), model, result, group=group, num_networks=64)
        assert fit.observed["model statistics"][0] == rooms[group].sum() / 2
        assert fit.p_values()["model statistics"].min() > 0.05
    ties = np.sum(networks.simulate(key(1), model, result, group=5, num_networks=64), (1, 2)) / 2
    mean, sd = groups.classroom_ties(11, model.group_draws(result, 5))
    assert abs(ties.mean() - mean) < SIGMAS * sd / np.sqrt(len(ties))
    with pytest.raises(ValueError, match="group="):
        networks.simulate(key(1), model, result)
    with pytest.raises(ValueError, match="not 6"):
        networks.simulate(key(1), model, result, group=6)


@pytest.mark.slow
def test_lattices_whose_coupling_is_a_regression_match_quadrature_and_resume_after_an_interrupt(tmp_path, monkeypatch):
    data = groups.lattices(seed=1)
    model, options = groups.lattice_model(data), {"precision": 0.04, "checkpoint": tmp_path / "file"}
    whole = rvjax.estimate(key(0), model, precision=0.04)
    assert_agrees(whole, groups.lattice_answer(data).mean, ceiling=0.04)

    interrupt_in("drawing", monkeypatch)
    part = rvjax.estimate(key(0), model, **options)
    assert part.status & Status.INTERRUPTED and part.details["num_draws"] < 128
    assert_same(rvjax.estimate(key(0), model, **options).mean, whole.mean)
    with pytest.raises(ValueError, match="another model.*groups"):
        rvjax.estimate(key(0), groups.lattice_model((data[0][::-1], data[1])), **options)


def draw_counts(key, theta):
    return (jax.random.uniform(key, (30, 8)) < jax.nn.sigmoid(theta)[None]).sum(0) * 1.0


@pytest.mark.slow
@promotes
def test_many_terms_by_noisy_scores_match_their_closed_form():
    """Eight independent logits, with one common value in three groups."""
    counts = np.random.default_rng(0).binomial(30, np.linspace(0.1, 0.6, 8), (3, 8)) * 1.0
    members = [models.GibbsRandomField(y, jnp.asarray, simulate=draw_counts, prior=priors.Normal(0, 2)) for y in counts]
    result, line = rvjax.estimate(key(0), models.Hierarchical(members, varying=[])), np.linspace(-6, 3, 900)
    logs = counts.sum(0)[:, None] * line - 90 * np.logaddexp(0, line) - line**2 / 8
    assert "3 fitted to simulated scores" in result.explain()
    assert_agrees(result, special.softmax(logs, axis=1) @ line, ceiling=np.hypot(0.02, 0.02))  # precision, misfit


def test_a_target_that_is_out_of_reach_warns():
    result = rvjax.estimate(key(0), schools(), precision=0.001, max_draws=128)
    assert result.status == Status.TARGET_MISSED and "max_draws" in result.warnings[0]


@promotes
def test_the_plot_has_each_group_at_its_mean_with_its_label_as_text():
    axes = plots.groups(school_fit(), schools()).axes[0]
    means = np.asarray(school_fit().mean)[2:]
    np.testing.assert_allclose(axes.lines[-1].get_ydata(), np.sort(means))
    assert [label.get_text() for label in axes.get_xticklabels()] == [list(SCHOOLS)[k] for k in means.argsort()]
    assert not axes.get_xticklabels()[0].get_parse_math()


RING = models.ERGM(nx.cycle_graph(6), "edges")


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: models.Hierarchical(RING), "list or a dict"),
        (lambda: models.Hierarchical([RING]), "2 to 2,000"),
        (lambda: models.Hierarchical([RING, SCHOOLS["a"]]), "only one of 0 and 1 has 'edges'"),
        (lambda: models.Hierarchical({1: RING, "1": RING}), "read the same"),
        (lambda: models.Hierarchical([models.Exponential(1.0)] * 2), "'rate' is bounded"),
        (lambda: schools(varying=["efect"]), "some of the terms"),
        (lambda: schools(sd_prior=priors.HalfNormal([1, 2])), r"sd_prior must fit \['sd\[effect\]'\]"),
        (lambda: schools(covariates={"x": np.ones(10)}), "same in every group"),
        (lambda: schools(covariates={"x": np.arange(9)}), "each of the 10 groups"),
        (lambda: schools(covariates={"x": [np.nan, *range(9)]}), "finite"),
        (lambda: schools(covariates=pd.Series(range(10), list("abcdefghiz"))), "'j'"),
        (lambda: models.Hierarchical([RING] * 2, covariates=pd.Series([1, 2], ["a", "b"])), "as a dict"),
        (lambda: schools(slope_prior=priors.Normal(0, 1)), "need covariates"),
        (lambda: rvjax.estimate(key(0), schools(), num_simulations=4), "leave out num_simulations"),
        (lambda: jax.jit(lambda own: rvjax.estimate(own, schools()))(key(0)), "on the host"),
        (
            lambda: rvjax.estimate(key(0), models.Hierarchical([problems.model("SIR")] * 2, varying=[])),
            "group 0 is a SIR",
        ),
    ],
)
def test_bad_input_is_refused(call, text):
    with pytest.raises((TypeError, ValueError), match=text):
        call()


def test_extreme_data_are_trouble_only_if_every_group_has_them():
    empty = models.ERGM(nx.empty_graph(6), "edges")
    assert models.Hierarchical([empty, RING]).notes() == ()
    assert "For the group 0 and 1 more" in models.Hierarchical([empty, empty]).notes()[0]


def program(lattice, counts):
    shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)))
    numpyro.sample("counts", dist.Multinomial(10, shares), obs=counts)
    numpyro.sample(
        "ordered", dist.TransformedDistribution(dist.Normal(0.0, 0.3).expand([2]), dist.transforms.OrderedTransform())
    )
    numpyro.deterministic("correlation", numpyro.sample("root", dist.LKJCholesky(2, 3.0))[1, 0] ** 2)
    with numpyro.plate("halves", 2):
        halves = numpyro.sample("half", dist.Normal(0.0, 5 / 2**0.5))
    observe("y", lattice, {"coupling": numpyro.deterministic("coupling", halves.sum())})


@pytest.mark.slow
@promotes
def test_a_program_with_constrained_sites_and_a_lattice():
    result = rvjax.estimate(key(0), models.NumPyro(program, problems.model("lattice"), counts=np.array([1, 3, 6])))
    assert result.warnings == () and result.mean["root"].shape == (2, 2)
    truths = {"shares": np.array([2, 4, 7]) / 13, "ordered": [0, np.exp(0.045)], "correlation": 1 / 7}
    for name, truth in (truths | {"coupling": ISING.mean[0], "half": ISING.mean[0] / 2}).items():
        assert_near(result, truth, ceiling=0.025, name=name)
    assert result.mcse["coupling"] > 0.005 * ISING.sd[0]  # the likelihood's share


@pytest.mark.slow
@promotes
def test_a_centred_funnel_reports_its_divergences():
    def funnel():
        mean, sd = numpyro.sample("mean", dist.Normal(0.0, 5.0)), numpyro.sample("sd", dist.HalfNormal(0.5))
        with numpyro.plate("schools", 8):
            observe("y", list(SCHOOLS.values())[:8], numpyro.sample("effect", dist.Normal(mean, sd)))

    result = rvjax.estimate(key(0), models.NumPyro(funnel), num_draws=256)
    assert result.status & Status.DIVERGENT and any("non-centred" in text for text in result.warnings)


def normal():
    return numpyro.sample("x", dist.Normal())


@promotes
@pytest.mark.parametrize(
    ("body", "text"),
    [
        (lambda: observe("y", RING, numpyro.sample("x", dist.Bernoulli(0.5))), "discrete"),
        (lambda: observe("y", [RING] * 2, normal() * jnp.ones(3)), r"2 model\(s\).*\(3, 1\)"),
        (lambda: observe("y", RING, {"edge": normal()}), "an entry for each"),
        (lambda: observe("y", RING, 0.0), "samples no site"),
        (lambda: numpyro.handlers.scale(observe, 0.5)("y", RING, normal()), "scaled"),
        (lambda: numpyro.handlers.mask(observe, jnp.array(False))("y", RING, normal()), "masked"),
        (lambda: observe("y", models.Exponential(1 + normal() ** 2), 1.0), "built inside"),
        (lambda: observe("y", np.eye(3), normal()), "must come from rvjax.models"),
    ],
)
def test_a_bad_program_is_refused(body, text):
    with pytest.raises((TypeError, ValueError), match=text):
        models.NumPyro(body)


def test_observe_outside_a_model_points_to_likelihood():
    with pytest.raises(RuntimeError, match="rvjax.likelihood"):
        observe("y", RING, 0.0)

"""What runs on a GPU or TPU, as far as a CPU can show it."""

import functools

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.random import key
from test_devices import finish, start
from truth import assert_agrees

import rvjax
from benchmarks import ising_network, items, series, unnormalised
from benchmarks.answers import ANSWERS
from benchmarks.latent_examples import EXAMPLES
from rvjax import __main__, _self_check, models
from rvjax._core import devices, hardware, native
from rvjax._core.batching import map_in_batches
from rvjax._inference import chunk
from rvjax._inference.blocks import score_blocks
from rvjax._pilot.tuning import Tuning
from rvjax._planning.plan import Request, make_plan
from rvjax.samplers import Langevin
from rvjax.samplers._langevin.dynamics import Dynamics
from rvjax.samplers._proposal import Proposal

slow = pytest.mark.slow
WORDS, TUNING, GIB = np.zeros(2, np.uint32), Tuning(4).for_program(), 2**30


@pytest.fixture
def accelerator(monkeypatch):
    """Programs that were traced for one kind of device must not serve the other."""
    monkeypatch.setattr(hardware, "on_accelerator", lambda: True)
    jax.clear_caches()
    yield
    jax.clear_caches()


def spins(*shape, colours=2):
    return np.random.default_rng(0).integers(colours, size=shape)


def guided(model):
    """With a guide, which a pilot would take long to choose."""
    steps = model.steps(jnp.array(model._init))
    path = np.ones((len(jax.tree.leaves(steps.steps)[0]), steps.size))
    return model.with_choices({"guide": [path, path, 3], "num_particles": 8})


FRIENDS = nx.gnm_random_graph(40, 70, seed=0)
FAMILIES = {
    "Ising": lambda: models.Ising(spins(9, 9), field=True),
    "perfect Ising": lambda: models.Ising(spins(5, 5), simulator="perfect"),
    "Potts": lambda: models.Potts(spins(8, 8, colours=3)),
    "Autologistic on a graph": lambda: models.Autologistic(spins(40), spins(40, 1), graph=FRIENDS),
    "enumerated IsingNetwork": lambda: models.IsingNetwork(ising_network.made_up(80, 6)),
    "simulated IsingNetwork": lambda: models.IsingNetwork(ising_network.made_up(80, 16)),
    "OrdinalNetwork in groups": lambda: models.OrdinalNetwork(
        items.likert(80, 7, 4), groups=np.arange(80) < 30, difference_prior=rvjax.priors.Normal(0, 1)
    ),
    "dense ERGM": lambda: models.ERGM(rvjax.datasets.gamaneg(), "edges + triangle"),
    "sparse ERGM": lambda: models.ERGM(FRIENDS, "edges + gwesp(0.5)", simulator="sparse"),
    "Unnormalised": lambda: unnormalised.model(sweep=unnormalised.sweep),
    "Exponential": lambda: models.Exponential(4.0),
    "SDE": lambda: models.SIR(*rvjax.datasets.sir(), population=1000),
    "SDE with counts": lambda: guided(models.SIR(range(4), [3, 8, 26, 76], population=763, observed="prevalence")),
    "bootstrap StateSpace": lambda: series.nile(series.flows()[:10], proposal="bootstrap"),
    "guided StateSpace": lambda: guided(series.nile(series.flows()[:10])),
    "HiddenMarkov": lambda: series.earthquakes(series.EARTHQUAKES),
    "LatentVariable": lambda: series.epilepsy(series.seizures()),
    "RandomEffectsLogistic": lambda: EXAMPLES["random_effects"]().model,
}


def scoring(model, num_points=256):
    blocks = make_plan(model, Request(num_points=num_points)).blocks
    thetas = np.zeros((blocks.at_once, blocks.height, len(model.parameter_names)), np.float32)
    blocks = blocks._replace(method=blocks.method.settle(TUNING))
    return score_blocks, blocks, (WORDS, model, TUNING), (np.arange(blocks.at_once, dtype=np.int32), thetas)


def sampling(model):
    """The program that advances all groups of chains, with its arguments."""
    (sampler, plan, *_), size = make_plan(model, Request()), len(model.parameter_names)
    positions = np.ones((plan.num_chains // plan.num_groups, size), np.float32)
    proposal = Proposal.random_walk(positions[0], np.eye(size))
    if isinstance(sampler, Langevin):
        proposal = Dynamics.of(positions[0], np.eye(size), np.eye(size) / 9, 0.5, 3, 0.08)
    shared = (model, TUNING, proposal, np.ones(5, np.int32))
    group = (WORDS, jax.eval_shape(sampler.init, WORDS, model, positions, TUNING))
    groups = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((plan.num_groups, *leaf.shape), leaf.dtype), group)
    return devices._for_several(chunk.advance, True), sampler, shared, groups


def assert_lowers(function, *arguments):
    leaves, structure = jax.tree.flatten(arguments)
    program = jax.jit(lambda *flat: function(*jax.tree.unflatten(structure, flat)))
    text = jax.export.export(program, platforms=("cuda", "tpu"))(*leaves).mlir_module()
    assert "lapack" not in text and "xla_cpu" not in text and "xf64>" not in text


@slow
@pytest.mark.parametrize("family", FAMILIES)
def test_each_familys_programs_lower_for_cuda_and_tpu(family, accelerator):
    model = FAMILIES[family]()
    for program, static, *arguments in (scoring(model), sampling(model)):
        assert_lowers(functools.partial(program, static), *arguments)


@slow
@pytest.mark.parametrize("control", [rvjax.Polynomial(), rvjax.Lasso(), rvjax.Kernel(), rvjax.Neural()], ids=repr)
def test_the_controls_lower_for_cuda_and_tpu(control):
    draws = jax.ShapeDtypeStruct((2, 100, 2), np.float32)
    assert_lowers(lambda *given: rvjax.reduce_variance(*given, control=control).mcse, draws, draws)


@slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: models.Potts(spins(512, 512, colours=6)),
        lambda: models.Autologistic(spins(1024, 1024), spins(1024, 1024, 2) * 1.0),
    ],
    ids=["Potts", "Autologistic"],
)
def test_large_lattices_fit_the_devices_memory(build, accelerator, monkeypatch):
    monkeypatch.setattr(hardware, "device_bytes", lambda: 12 * GIB)  # what JAX takes of a T4
    model = build()
    for program, *arguments in (scoring(model, 128 * 40), sampling(model)):
        assert program.lower(*arguments).compile().memory_analysis().temp_size_in_bytes < 6 * GIB


@slow
@pytest.mark.parametrize("name", ["network, dense simulator", "network, sparse simulator"])
def test_the_accelerators_code_paths_give_right_answers(name, accelerator, monkeypatch):
    monkeypatch.setattr(hardware, "device_bytes", lambda: 2**23)  # so little that the blocks go in several batches
    problem = _self_check.PROBLEMS[name]()
    result = rvjax.estimate(key(0), problem.model, sampler=problem.sampler, num_draws=60)
    assert_agrees(result, problem.mean, ceiling=0.025)


@given(st.integers(1, 12), st.integers(0, 14))
def test_batches_of_any_size_give_each_row_its_own_result(count, most):
    rows = {"a": np.arange(count), "b": np.ones((count, 2), int)}
    found = jax.jit(lambda rows: map_in_batches(lambda row: row["a"] * row["b"], rows, most))(rows)
    np.testing.assert_array_equal(found, rows["a"][:, None] * rows["b"])


@pytest.mark.versions
def test_threads_get_the_callers_settings(monkeypatch):
    monkeypatch.setattr(hardware, "count_cores", lambda: 2)
    names = ("threefry_partitionable", "debug_nans", "numpy_rank_promotion", "default_device", "disable_jit")
    values, seen = (False, True, "raise", jax.devices()[-1], True), []
    with (
        jax.threefry_partitionable(False),
        jax.debug_nans(True),
        jax.numpy_rank_promotion("raise"),
        jax.default_device(values[3]),
        jax.disable_jit(),
    ):
        devices.map_on_cores(lambda _: seen.append(tuple(getattr(jax.config, f"jax_{x}") for x in names)), range(4))
        assert set(devices.resolve(None)) == {values[3]}
    assert seen == [values] * 4


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/pod/job", {"pod/cpu.max": "50000 100000", "pod/job/cpu.max": "400000 100000"}, 1),
        (
            "3:cpu,cpuacct:/docker/a\n2:memory:/",
            {"cpu/cpu.cfs_quota_us": "200000", "cpu/cpu.cfs_period_us": "100000"},
            2,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
        (None, {}, 64),
    ],
)
def test_a_containers_quota_limits_the_cores(membership, files, cores, tmp_path, monkeypatch):
    for name, text in (files | ({"own": membership} if membership else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(hardware, "_CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(hardware, "_MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    assert hardware.count_cores() == cores


def test_a_network_can_be_built_with_no_cpu_backend():
    script = """
import jax
from jax._src import xla_bridge
xla_bridge.register_backend_factory("mock", xla_bridge.make_cpu_client)
jax.config.update("jax_platforms", "mock")
import rvjax
assert rvjax.models.ERGM(rvjax.datasets.gamaneg(), "edges + kstar(2)").observed_statistics.tolist() == [29, 101]
"""
    finish(start(script))


@pytest.mark.versions
def test_an_untried_operation_or_release_is_never_compiled_as_one_kernel(monkeypatch):
    def is_marked(function):
        program = jax.jit(lambda rows: native.map_rows(function, 2.0, rows))
        np.testing.assert_allclose(program(np.array([1.0, -1.0])), [2, -2])
        return "xla_cpu_small_call" in program.lower(np.zeros(2)).as_text()

    assert is_marked(lambda shared, row: shared * row) == native.is_available()
    assert not is_marked(lambda shared, row: jax.lax.cond(row > 0, lambda: shared, lambda: -shared))
    monkeypatch.setattr("jaxlib.version.__version__", "0.10.9")
    assert not is_marked(lambda shared, row: shared * row)


def test_the_check_command_quotes_the_reference_answers():
    for name, reference in (
        ("Ising lattice, exchange", "lattice"),
        ("network, dense simulator", "Gamaneg"),
        ("SIR diffusion", "SIR"),
    ):
        assert _self_check.PROBLEMS[name]().mean == ANSWERS[reference].mean


@pytest.mark.parametrize(("mean", "code", "verdict"), [(0.5, 0, " ok"), (0.51, 1, " FAILED")])
def test_the_check_command_fails_on_a_wrong_answer(mean, code, verdict, monkeypatch, capsys):
    monkeypatch.setattr(_self_check, "PROBLEMS", {"rate": lambda: _self_check.Problem(models.Exponential(4.0), [mean])})
    with pytest.raises(SystemExit) as stopped:
        __main__.main(["check"])
    assert stopped.value.code == code and verdict in capsys.readouterr().out


@slow
def test_the_check_command_passes():
    assert _self_check.run(0)

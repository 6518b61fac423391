"""Device counts are fixed when JAX starts, so these tests run in processes of their own."""

import socket
import subprocess
import sys

import numpy as np
import pytest


def start(script, *arguments):
    return subprocess.Popen([sys.executable, "-c", script, *map(str, arguments)], stderr=subprocess.PIPE, text=True)


def finish(*processes):
    try:
        for process in processes:
            errors = process.communicate(timeout=400)[1]
            assert process.returncode == 0, errors[-3000:]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
@pytest.mark.parametrize("case", ["lattice", "graph", "latent"])
def test_one_two_and_four_devices_agree_bit_for_bit(case):
    script = """
import sys, jax, numpy as np, rvjax
jax.config.update("jax_num_cpu_devices", 4)
lattice = rvjax.models.Ising(rvjax.datasets.ising()[:6, :5])
graph = rvjax.models.ERGM(rvjax.datasets.gamaneg(), "edges + kstar(2)")
latent = rvjax.models.RandomEffectsLogistic([0, 1, 1, 0], np.ones((4, 1)), [0, 0, 1, 1])
cases = (lattice, [0.3], 701, (2, 4)), (graph, [-1, 0], 3, (3,)), (latent, [0, 0], 1025, (4,))
model, theta, count, sizes = cases[["lattice", "graph", "latent"].index(sys.argv[1])]
draws = theta + np.linspace(0, 0.01, 61 if count > 3 else 700)[:, None]
one = rvjax.score(jax.random.key(0), model, draws, num_simulations=count, devices=1)
assert len(np.unique(one, axis=0)) == len(draws)
for devices in sizes:
    many = rvjax.score(jax.random.key(0), model, draws, num_simulations=count, devices=devices)
    np.testing.assert_allclose(many, one, rtol=0, atol=1e-6 * (model is latent))
"""
    finish(start(script, case))


@pytest.mark.slow
def test_draws_do_not_depend_on_the_number_of_devices():
    script = """
import jax, numpy as np, rvjax
jax.config.update("jax_num_cpu_devices", 4)
model, chains = rvjax.models.Exponential([4.0] * 9), 96
for sampler in (rvjax.samplers.Langevin(), rvjax.samplers.Exchange()):
    sizes = {"sampler": sampler, "num_chains": chains, "num_draws": 12, "num_warmup": 10}
    one, two = (rvjax.sample(jax.random.key(0), model, devices=n, **sizes) for n in (1, 2))
    assert len(np.unique(one.draws[:, -1])) == chains
    np.testing.assert_array_equal(one.draws, two.draws)
"""
    finish(start(script))


@pytest.mark.slow
def test_two_processes_share_the_work(tmp_path):
    script = """
import functools, sys, jax, numpy as np, rvjax
from jax._src.lib import _jax
address, index, path = sys.argv[1:]
# Gloo would otherwise listen on the address of the machine's name.
_jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
jax.config.update("jax_num_cpu_devices", 2)
jax.distributed.initialize(
    address, 2, int(index), coordinator_bind_address=address, cluster_detection_method="deactivate"
)
assert (jax.device_count(), jax.local_device_count()) == (4, 2)
model, draws = rvjax.models.Exponential(4.0), np.random.default_rng(0).gamma(2, 0.25, 1000)
alone, shared = (rvjax.estimate(jax.random.key(0), model, draws=draws, devices=d) for d in (1, jax.devices()))
np.testing.assert_array_equal(alone.scores, shared.scores)
run = functools.partial(rvjax.sample, jax.random.key(0), model, num_chains=96, num_draws=8, num_warmup=0)
np.testing.assert_array_equal(run(devices=1).draws, run(devices=jax.devices()).draws)
np.save(path, shared.scores)
"""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    finish(*(start(script, address, index, tmp_path / f"{index}.npy") for index in range(2)))
    np.testing.assert_array_equal(np.load(tmp_path / "0.npy"), np.load(tmp_path / "1.npy"))


def test_importing_starts_nothing_and_loads_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import rvjax
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "pandas", "arviz", "blackjax", "numpyro", "optax", "ergmx", "rvjax.plots"} & set(sys.modules)
assert rvjax.use_all_cores() == jax.device_count()
"""
    finish(start(script))


def test_it_is_too_late_for_more_devices_once_jax_has_started(monkeypatch):
    import jax

    import rvjax

    monkeypatch.setattr("rvjax._core.hardware.count_cores", lambda: jax.device_count() + 1)
    with pytest.raises(RuntimeError, match="Restart Python"):
        rvjax.use_all_cores()

"""Live simulations that are held at one theta, in groups that go to cores or devices."""

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.compilation import QuickJit
from rvjax._core.pytree import Array, float_dtype
from rvjax._pilot.segments import Segment
from rvjax._pilot.tuning import Tuning
from rvjax.models._gibbs import GibbsModel
from rvjax.samplers._langevin.dynamics import Baoab, Dynamics, LangevinState
from rvjax.samplers._warm_up import Course, Host


@QuickJit
def _restart(model: GibbsModel, positions: jax.Array, origins: jax.Array) -> LangevinState:
    return Baoab().restart(jnp.zeros(2, jnp.uint32), model, positions, origins)


def start(host: Host[GibbsModel], theta: np.ndarray, origins: np.ndarray) -> LangevinState:
    """A chain at `theta` for each of `origins`, in groups of the plan's size."""
    group_size = host.plan.num_chains // host.plan.num_groups
    positions = np.tile(theta, (group_size, 1)).astype(float_dtype())
    groups = [_restart(host.model, positions, own) for own in origins.astype(np.int32).reshape(-1, group_size)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *groups)


def hold(
    host: Host[GibbsModel], key: Array, state: LangevinState, theta: np.ndarray, num_sweeps: int, count: int
) -> tuple[LangevinState, Segment]:
    """`count` segments of every simulation at `theta`, with leading axes (steps, chains)."""
    state = state._replace(position=np.broadcast_to(theta, state.position.shape).astype(float_dtype()))
    course = Course(Baoab(), state, Dynamics.still(theta), Tuning(num_sweeps))
    course, kept = host.advance(random.split(key, len(state.position)), course, count)
    return course.state, Segment(*(kept[name] for name in Segment._fields))

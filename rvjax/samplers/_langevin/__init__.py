"""Langevin dynamics on the simulated score. Pickles name these classes by this module."""

from rvjax.samplers._langevin.dynamics import LangevinState
from rvjax.samplers._langevin.sampler import Langevin

__all__ = ["Langevin", "LangevinState"]

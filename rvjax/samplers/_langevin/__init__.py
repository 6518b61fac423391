"""The Langevin sampler: its settings, joined to its steps and its warm-up."""

import dataclasses

from rvjax._core.checks import check_optional_count
from rvjax.models._base import Model
from rvjax.models._gibbs import GibbsModel
from rvjax.samplers._base import Sampler
from rvjax.samplers._langevin.adaptation import Adaptation
from rvjax.samplers._langevin.dynamics import Baoab, LangevinState  # noqa: F401  pickles name the state by this module
from rvjax.samplers._langevin.findings import Given
from rvjax.samplers._selection.simulated import Selecting
from rvjax.samplers._warm_up import Host, WarmUp


@dataclasses.dataclass(frozen=True)
class Langevin(Baoab, Sampler[GibbsModel]):
    """Follows the simulated score of a Gibbs random field. Its draws are approximate, and come with their scores.

    Each chain keeps one simulation running. After a move of theta, a quarter of `num_sweeps` lets the simulation
    catch up, and the rest is averaged into the score. The move is a BAOAB step of underdamped Langevin dynamics,
    preconditioned by the covariance of the simulated statistics, with the score's noise taken off the injected noise.
    Unlike `Exchange`, it needs no more sweeps for each draw as parameters are added. With a `SpikeAndSlab`, the move is
    that of `Selection`, with no accept step.

    Args:
        num_sweeps: For each step, rounded up to a multiple of 8. By default five to ten times the simulator's
            autocorrelation time, as warm-up measures it.
        step_size: In posterior sds, below 2. By default about 0.5, or 0.9 with a `SpikeAndSlab`; less in long runs, and
            after divergences.

    Reference: Leimkuhler and Matthews (2013), Rational construction of stochastic numerical methods for molecular
    sampling.
    """

    num_sweeps: int | None = None
    step_size: float | None = None

    scores_from = "simulations"
    simulates = True
    crosses_spikes = True

    def __post_init__(self) -> None:
        check_optional_count("num_sweeps", self.num_sweeps)
        size = self.step_size
        if size is not None and (isinstance(size, bool | str) or not 0 < size < 2):
            raise ValueError(f"step_size is in posterior sds and must lie between 0 and 2, not {size!r}.")

    def check(self, model: Model) -> None:
        if not isinstance(model, GibbsModel):
            raise TypeError("Langevin needs a Gibbs random field. Leave sampler unset for this model.")

    def traits(self) -> tuple[str, ...]:
        return ("langevin", *["sampler_length"] * (self.num_sweeps is not None))

    def warm_up(self, host: Host[GibbsModel]) -> WarmUp[GibbsModel]:
        return (Selecting if host.model.spikes() else Adaptation)(host, Given(self.num_sweeps, self.step_size))

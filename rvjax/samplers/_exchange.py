"""The exchange algorithm of Murray, Ghahramani and MacKay (2006)."""

import dataclasses
from typing import NamedTuple

import jax

from rvjax._core import random
from rvjax._core.checks import check_optional_count
from rvjax._core.pytree import Array
from rvjax._core.reports import SamplerReport
from rvjax._core.status import Status, flag_if
from rvjax._pilot.length import choose_length
from rvjax._pilot.tuning import Pilot, Tuning
from rvjax.models._base import Model
from rvjax.models._gibbs import GibbsModel
from rvjax.samplers._proposal import Proposal, propose
from rvjax.samplers._transition import Info, accept
from rvjax.samplers._warm_up import Stage
from rvjax.samplers._windows import Adaptive


class ExchangeState(NamedTuple):
    position: jax.Array


@dataclasses.dataclass(frozen=True)
class Exchange(Adaptive[GibbsModel]):
    """Metropolis-Hastings for Gibbs random fields, where a simulation stands in for the constant.

    A move from theta to theta' simulates Y at theta' and uses the log likelihood ratio
    (theta' - theta) . (s(y) - s(Y)). For an unnormalised density f, it is the log of
    f(y, theta') f(Y, theta) / (f(y, theta) f(Y, theta')).

    Args:
        num_sweeps: The length of each simulation. By default a pilot run chooses it.
    """

    num_sweeps: int | None = None

    simulates = True

    def __post_init__(self) -> None:
        check_optional_count("num_sweeps", self.num_sweeps)

    def check(self, model: Model) -> None:
        if not isinstance(model, GibbsModel):
            raise TypeError(f"{type(self).__name__} needs a Gibbs random field. Leave sampler unset for this model.")

    def tune(self, key: Array, model: GibbsModel, likely: Array, pilot: Pilot) -> tuple[Adaptive[GibbsModel], Tuning]:
        tuning = choose_length(key, model, likely.reshape(-1, likely.shape[-1]), self.num_sweeps, pilot, SamplerReport)
        is_biased = tuning.remaining_bias > pilot.max_bias
        return self, tuning._replace(status=tuning.status | flag_if(is_biased, Status.SIMULATION_BIAS))

    def retune(self, key: Array, model: GibbsModel, stage: Stage, likely: Array, pilot: Pilot) -> Tuning:
        return self.tune(key, model, likely, pilot)[1]

    def traits(self) -> tuple[str, ...]:
        return () if self.num_sweeps is None else ("sampler_length",)

    def init(self, key: Array, model: GibbsModel, positions: jax.Array, tuning: Tuning) -> ExchangeState:
        return ExchangeState(positions)

    def step(
        self, key: Array, model: GibbsModel, state: ExchangeState, proposal: Proposal, tuning: Tuning
    ) -> tuple[ExchangeState, Info]:
        propose_key, simulate_key, impute_key, accept_key = random.split(key, 4)
        proposed, log_ratio = propose(propose_key, model, state.position, proposal)
        ends = (proposed, state.position)
        if (given := model.given_data()) is not None:
            log_ratio += given.log_ratio(*given.run(impute_key, state.position, tuning.length), *ends)
        log_ratio -= model.log_ratio(*model.run(simulate_key, proposed, tuning.length), *ends)
        return accept(accept_key, log_ratio, ExchangeState(proposed), state)

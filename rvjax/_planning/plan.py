"""Default sampling settings, and checks on the user's."""

from typing import Any, NamedTuple

import numpy as np

from rvjax._core.checks import as_count, check_memory
from rvjax._core.devices import on_accelerator
from rvjax.models._base import Model
from rvjax.models._latent.base import LatentModel
from rvjax.samplers._base import Sampler
from rvjax.samplers._exchange import Exchange
from rvjax.samplers._metropolis import Metropolis
from rvjax.samplers._pseudo_marginal import PseudoMarginal
from rvjax.samplers._start import as_init

MAX_CHUNK = 64  # draws that one compiled call can return


class Plan(NamedTuple):
    """A checked request for draws."""

    sampler: Sampler
    num_chains: int
    num_draws: int
    num_warmup: int
    thin: int
    init: np.ndarray | None
    chunk_size: int

    def settings(self) -> dict[str, Any]:
        """Those, other than `init`, that decide the draws."""
        return {name: value for name, value in self._asdict().items() if name not in ("init", "chunk_size")}


def default_sampler(model: Model) -> Sampler:
    if model._is_tractable():
        return Metropolis()
    return PseudoMarginal() if isinstance(model, LatentModel) else Exchange()


def plan_sampling(
    model: Model,
    sampler: Sampler | None = None,
    num_chains: int | None = None,
    num_draws: int | None = None,
    num_warmup: int | None = None,
    thin: int | None = None,
    init: Any = None,
    chunk_size: int | None = None,
    num_simulations: int | None = None,
) -> Plan:
    """Fills in the defaults and refuses bad settings, before anything long runs."""
    sampler = default_sampler(model) if sampler is None else sampler
    if not isinstance(sampler, Sampler):
        raise TypeError(f"sampler must be an object such as rvjax.samplers.Exchange(), not {sampler!r}.")
    sampler.check(model)
    budget, size = model._budget(), len(model.parameter_names)
    usual_chains = budget.num_chains * (4 if on_accelerator() else 1)
    if num_simulations is not None and not model._is_tractable() and num_simulations > budget.num_simulations:
        # Better scores need fewer draws, and cost more for each.
        usual_chains = max(8, round(usual_chains * (budget.num_simulations / num_simulations) ** 0.5))
    chains = as_count("num_chains", usual_chains if num_chains is None else num_chains)
    usual_draws = int(np.clip(usual_chains * budget.num_draws // chains, budget.num_draws, 5000))
    draws = as_count("num_draws", usual_draws if num_draws is None else num_draws)
    check_memory("The draws", chains * draws * size, "Lower num_draws or num_chains, and raise thin.")
    usual_warmup = max(
        budget.num_warmup or 100 + 25 * size,
        min((1000 if budget.num_warmup is None else 200) * size // chains, 500 * size),
    )
    return Plan(
        sampler,
        chains,
        draws,
        as_count("num_warmup", usual_warmup if num_warmup is None else num_warmup, 0),
        as_count("thin", budget.thin if thin is None else thin),
        None if init is None else as_init(model, init, chains),
        min(
            MAX_CHUNK,
            as_count("chunk_size", (4 if model._is_costly() else 32) if chunk_size is None else chunk_size),
        ),
    )

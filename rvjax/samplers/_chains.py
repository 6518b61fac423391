"""The result of `sample`."""

import dataclasses

import jax

from rvjax._core.pytree import Array
from rvjax._core.status import messages


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Chains:
    """What `sample` returns.

    Attributes:
        draws: Shaped (chains, draws, parameters).
        scores: Shaped like `draws` when the sampler gives valid scores at no extra cost, else None.
        acceptance_rate: For each chain.
        status: Trouble as bits; see `warnings`.
        parameter_names: The model's.
    """

    draws: Array
    scores: Array | None
    acceptance_rate: Array
    status: Array
    parameter_names: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    @property
    def warnings(self) -> tuple[str, ...]:
        """Trouble met while sampling. Convergence is judged by `reduce_variance`."""
        return messages(int(self.status))

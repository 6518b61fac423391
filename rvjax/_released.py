"""Released members of public classes that the package does not call, or whose work a higher layer does.

They are attached here, at the top, so that no class imports upwards.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from rvjax.models._base import Model, guess_inside


def attach_to(owner: type) -> Callable[[type], type]:
    """Gives `owner` the methods and properties of the class that it decorates."""

    def attach(members: type) -> type:
        for name, member in vars(members).items():
            if callable(member) or isinstance(member, property):
                setattr(owner, name, member)
        return members

    return attach


@attach_to(Model)
class _Model:
    def guess_inside(self: Any) -> tuple[np.ndarray, np.ndarray]:
        """Its `init`, moved inside the bounds where it is not, and how far from there the prior allows."""
        return guess_inside(self)

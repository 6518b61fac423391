"""Every migration from what older releases stored. The rest of the package knows only today's format."""

from typing import Any

import numpy as np


def fit_carry(saved: list[np.ndarray], live: list[Any]) -> list[Any]:
    """The leaves of a stored loop's carry, laid out as the `live` ones are.

    Formats 1 and 2 merged the groups into the chains' axis, and stored no proposal for `Langevin`.
    """
    if len(saved) > len(live) or any(old.size != np.size(new) for old, new in zip(saved, live, strict=False)):
        raise ValueError(
            "The checkpoint holds the state of another sampler or simulator. It was left as it is: rvjax.load reads "
            "its draws."
        )
    return [old.reshape(np.shape(new)) for old, new in zip(saved, live, strict=False)] + live[len(saved) :]

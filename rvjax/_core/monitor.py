"""The host loop over compiled chunks, with its progress bar."""

import sys
from collections.abc import Callable
from typing import TypeVar

Carry = TypeVar("Carry")


def _has_audience() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class Monitor:
    """Runs every long stage. With `progress=None` a bar shows only to a person, after two seconds."""

    def __init__(self, progress: bool | None = None) -> None:
        self.progress = progress

    def loop(
        self, stage: str, body: Callable[[Carry, int, int], Carry], carry: Carry, total: int, chunk: int
    ) -> Carry:
        """Calls `carry = body(carry, first, count)` over `total` items, `chunk` at a time."""
        from tqdm import tqdm

        shown = _has_audience() if self.progress is None else self.progress
        with tqdm(total=total, desc=stage, disable=not shown, delay=0 if self.progress else 2) as bar:
            for first in range(0, total, chunk):
                count = min(chunk, total - first)
                carry = body(carry, first, count)
                bar.update(count)
        return carry

"""The state of a run's loops, on disk.

A run is a fixed function of its key, model and settings. So resuming repeats the cheap choices
between loops, and takes each loop up where it stood. Choices that are costly to repeat are stored.
"""

import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from rvjax._storage import archive

_PROBE_ROUNDING = 2e-4  # a likelihood in float32 moves by 3e-5 of itself with the compiler's options or the processor
_FIX = "It was left as it is: use another path, or delete it to start afresh."


class Loop(NamedTuple):
    stage: str
    done: int
    total: int
    carry: list[np.ndarray]
    buffers: dict[str, np.ndarray]


class Identity(NamedTuple):
    """What a checkpoint must share with the run that resumes it."""

    parameter_names: tuple[str, ...]
    data: str  # a digest
    probe: np.ndarray  # the model's outputs at a fixed point, which stand in for its functions
    settings: dict[str, str]


def read_loops(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> list[Loop]:
    return [
        Loop(
            loop["stage"],
            loop["done"],
            loop["total"],
            [arrays[f"{index}/carry/{leaf}"] for leaf in range(loop["leaves"])],
            {name: arrays[f"{index}/{name}"] for name in loop["buffers"]},
        )
        for index, loop in enumerate(header["loops"])
    ]


class Checkpoint:
    def __init__(self, path: archive.FilePath, identity: Identity, interval: float, choices: dict[str, Any]) -> None:
        self.path, self.identity, self.interval = path, identity, interval
        self.loops: list[Loop] = []
        self.choices = choices  # as JSON; a file that exists has its own
        if Path(path).exists():
            header, arrays = archive.read(path)
            self._check(header, arrays)
            self.loops, self.choices = read_loops(header, arrays), header.get("choices", {})
            self.written = time.monotonic()
        else:
            self.write()  # a path that cannot be written fails now, not after the first hour

    def _check(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        ours = self.identity
        if header["kind"] != "checkpoint":
            raise ValueError(f"{self.path} holds a saved result, not a checkpoint. {_FIX}")
        saved = {"model": ours.settings["model"], **header["settings"]}  # format 1 does not record that one
        changed = [name for name, value in ours.settings.items() if saved.get(name) != value]
        same_model = tuple(header["parameter_names"]) == ours.parameter_names and header["data"] == ours.data
        probe = arrays["probe"][-len(ours.probe) :]  # a model with no functions to probe compares only its prior
        if not same_model or not np.allclose(probe, ours.probe, rtol=_PROBE_ROUNDING, atol=1e-6, equal_nan=True):
            raise ValueError(
                f"{self.path} is a checkpoint of another model: its data, prior, functions or precision differ. {_FIX}"
            )
        if changed:
            raise self.mismatch(changed)

    def mismatch(self, settings: list[str]) -> ValueError:
        return ValueError(f"{self.path} is a checkpoint of a run with another {' and '.join(settings)}. {_FIX}")

    def resume(self, index: int, stage: str, total: int) -> Loop | None:
        if index >= len(self.loops):
            return None
        if (self.loops[index].stage, self.loops[index].total) != (stage, total):
            raise ValueError(
                f"{self.path} was written by a run that took another course, perhaps on other hardware. It was "
                f"left as it is: rvjax.load reads its draws."
            )
        return self.loops[index]

    def update(self, index: int, loop: Loop, now: bool) -> None:
        self.loops[index : index + 1] = [loop]
        if now or time.monotonic() - self.written >= self.interval:
            self.write()

    def write(self) -> None:
        arrays, loops = {"probe": self.identity.probe}, []
        for index, (stage, done, total, carry, buffers) in enumerate(self.loops):
            loops.append({"stage": stage, "done": done, "total": total, "leaves": len(carry), "buffers": list(buffers)})
            arrays |= {f"{index}/carry/{leaf}": np.asarray(value) for leaf, value in enumerate(carry)}
            arrays |= {f"{index}/{name}": value for name, value in buffers.items()}
        if jax.process_index() == 0:
            header = {name: value for name, value in self.identity._asdict().items() if name != "probe"}
            header |= {"loops": loops} | ({"choices": self.choices} if self.choices else {})
            archive.write(self.path, "checkpoint", header, arrays)
        self.written = time.monotonic()

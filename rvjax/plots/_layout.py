"""Figures, panels and labels that stay readable however many quantities there are."""

import re
import textwrap
from collections.abc import Sequence
from typing import Any

from rvjax._core.extras import require
from rvjax._core.messages import printable

PLAIN, CONTROLLED = "#7f9fc4", "#c2431f"
AS_TEXT = {"parse_math": False, "usetex": False}  # a name may hold dollar signs
_MAX_PANELS = 12
_COMPACT_COLUMNS = 6


def new_figure(width: float, height: float) -> Any:
    return require("matplotlib.pyplot", "plot").figure(figsize=(width, height), layout="constrained")


def wrapped(name: str, width: int) -> str:
    """On up to four lines, broken after a bracket, a dot or a space where there is one."""
    marked = re.sub(r"(?<=[\[.])(?!\d)", "\t", printable(name))
    lines = textwrap.wrap(marked, width, expand_tabs=False, replace_whitespace=False, max_lines=4, placeholder="...")
    return "\n".join(lines).replace("\t", "")


def choose(labels: Sequence[str], names: Sequence[str] | None, most: int | None) -> list[int]:
    """The positions of `names`, or of the first few labels."""
    names = labels[:most] if names is None else [names] if isinstance(names, str) else list(names)
    if unknown := [name for name in names if name not in labels] or not names:
        shown = f"{list(labels[:20])}" + f" and {len(labels) - 20} more" * (len(labels) > 20)
        raise ValueError(f"names must be among {shown}, not {unknown if names else []}.")
    return [labels.index(name) for name in dict.fromkeys(names)]


def make_panels(labels: Sequence[str], names: Sequence[str] | None, xlabel: str) -> tuple[Any, dict[int, Any]]:
    """A figure, and the axes for each chosen label's position."""
    chosen = choose(labels, names, _MAX_PANELS)
    is_compact = len(chosen) > _MAX_PANELS
    columns = _COMPACT_COLUMNS if is_compact else 2 if len(chosen) == 4 else min(len(chosen), 3)
    rows = -(-len(chosen) // columns)
    width, height = (2.4, 1.7) if is_compact else (4.6, 3.2)
    figure = new_figure(width * columns, height * rows)
    panels = {}
    for place, index in enumerate(chosen):
        panels[index] = axes = figure.add_subplot(rows, columns, place + 1)
        title = wrapped(labels[index], 26 if is_compact else 44)
        axes.set_title(title, fontsize="small" if is_compact else "large", **AS_TEXT)
        axes.set_xlabel(xlabel if place + columns >= len(chosen) else "")
        axes.tick_params(labelsize="x-small" if is_compact else "medium")
        axes.spines[["top", "right"]].set_visible(False)
    if names is None and len(chosen) < len(labels):
        figure.suptitle(f"The first {len(chosen)} of {len(labels)}; names= chooses others", fontsize="medium")
    return figure, panels


def finish(figure: Any, warnings: Sequence[str] = ()) -> Any:
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    if warnings:
        title = f"{len(warnings)} warning(s): print the result\n{figure.get_suptitle()}"
        figure.suptitle(title.strip(), color=CONTROLLED, fontsize="medium")
    return figure

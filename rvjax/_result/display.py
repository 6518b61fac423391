"""The summary table, as text and as HTML."""

import html
import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from rvjax._core.messages import printable

ENDS = ("2.5%", "97.5%")
_MAX_ROWS, _WIDTH = 100, 100


def _to_error(value: float, error: float) -> str:
    """With two digits of the error showing."""
    if not (0 < error < math.inf and 0 < abs(value) < math.inf):
        return f"{value:.6g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{value:#.{min(max(digits, 2), 15)}g}".rstrip(".")


def _to_spread(value: float, sd: float) -> str:
    """To the second digit of the sd, beyond which a quantile of the draws is noise."""
    if not (1e-4 < sd < 1e7 and abs(value) < 1e7):
        return _to_error(value, sd)
    return f"{value:z.{max(1 - math.floor(math.log10(sd)), 0)}f}"


def _ratio(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e7 else f"{value:.3g}"


def _rows(names: Sequence[str], table: Mapping[str, np.ndarray]) -> list[tuple[str, ...]]:
    """The header, and a row for each name."""
    ends = [end for end in ENDS if end in table]
    rows = [("", "mean", "sd", *ends, "mcse", "plain mcse", "reduction", "R-hat")]
    rows += [
        (
            printable(name),
            _to_error(table["mean"][i], table["mcse"][i]),
            f"{table['sd'][i]:.4g}",
            *(_to_spread(table[end][i], table["sd"][i]) for end in ends),
            f"{table['mcse'][i]:.2g}",
            f"{table['plain_mcse'][i]:.2g}",
            _ratio(table["variance_reduction"][i]),
            f"{table['rhat'][i]:.3f}",
        )
        for i, name in enumerate(names[:_MAX_ROWS])
    ]
    if len(names) > _MAX_ROWS:
        rows.append((f"({len(names) - _MAX_ROWS} more in to_pandas())", *[""] * (len(rows[0]) - 1)))
    return rows


def _footer(details: Mapping[str, Any]) -> str:
    parts = [f"{int(details['num_chains'])} chain(s) x {int(details['num_draws'])} draws"]
    if "num_simulations" in details:
        parts.append(f"K = {int(details['num_simulations'])}")
    if "num_sweeps" in details:
        parts.append(
            f"{int(details['num_sweeps'])} sweeps {'for each' if 'is_persistent' in details else 'of burn-in'}"
        )
    if details.get("num_pooled", 0):
        parts.append(f"{int(details['num_pooled']):,} simulations pooled")
    if "euler_error" in details:
        fewest, most = int(details["num_latent"]), int(details["max_num_latent"])
        points = f"{fewest} to {most}" if most > fewest else str(fewest)
        parts.append(f"{points} latent points, Euler error {np.abs(details['euler_error']).max():.2g} sd")
    if details.get("fell_back", 0):
        parts.append("plain means")
    elif "degree" in details:
        parts.append("degree " + ", ".join(map(str, np.unique(details["degree"]))))
    return "; ".join(parts)


def measured_choices(names: Sequence[str], details: Mapping[str, Any]) -> Iterator[str]:
    for stage, length in (("sampler", "sampler_sweeps"), ("score", "num_sweeps")):
        if f"{stage}_memory" in details and length in details:
            yield (
                f"The {stage}'s simulations burn in for {int(details[length])} sweeps. In a pilot run, their start's "
                f"influence fell tenfold in {float(details[f'{stage}_memory']):.3g}."
            )
    if "step_size" in details:
        yield (
            f"A Langevin step moves about {float(details['step_size']):.2g} posterior sd and takes "
            f"{int(details['sampler_sweeps'])} sweeps, after which its score has at most "
            f"{float(details['slowest_noise']):.0%} of one simulation's variance."
        )
    yield f"In the end: {_footer(details)}."
    for degree in np.unique(details.get("degree", ())):
        chosen = [printable(name) for name, own in zip(names, details["degree"], strict=True) if own == degree]
        control = f"A polynomial of degree {degree} controls" if degree else "No control variate is used for"
        yield f"{control} {textwrap.shorten(', '.join(chosen), 200)}."
    if np.any(details.get("damping_spread", 0)):
        yield "The posterior's tails look heavy, so terms from degree 3 are damped."


def _widths(rows: Sequence[Sequence[str]]) -> list[int]:
    return [max(map(len, column)) for column in zip(*rows, strict=True)]


def as_text(
    names: Sequence[str],
    table: Mapping[str, np.ndarray],
    details: Mapping[str, Any],
    warnings: Sequence[str],
    remarks: Sequence[str] = (),
) -> str:
    rows = _rows(names, table)
    if sum(2 + width for width in _widths(rows)) > _WIDTH + 2:  # the reduction says much the same
        spare = rows[0].index("plain mcse")
        rows = [row[:spare] + row[spare + 1 :] for row in rows]
    _, *widths = _widths(rows)
    room = _WIDTH - sum(widths) - 2 * len(widths)
    indent = max((len(name) for name, *_ in rows if len(name) <= room), default=0)
    lines = []
    for name, *cells in rows:
        if len(name) > indent:  # it gets a line of its own, since a shortened name might match another
            lines.append(name)
        lines.append("  ".join([(name * (len(name) <= indent)).ljust(indent), *map(str.rjust, cells, widths)]).rstrip())
    texts = [*remarks, *(f"Warning: {warning}" for warning in warnings)]
    notes = [textwrap.fill(text, _WIDTH, subsequent_indent="  ") for text in texts]
    return "\n".join([*lines, _footer(details), *notes])


def as_html(
    names: Sequence[str],
    table: Mapping[str, np.ndarray],
    details: Mapping[str, Any],
    warnings: Sequence[str],
    remarks: Sequence[str] = (),
) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        name, *numbers = map(html.escape, cells)
        return f'<tr><th style="text-align:left">{name}</th>{"".join(f"<{tag}>{x}</{tag}>" for x in numbers)}</tr>'

    header, *rows = _rows(names, table)
    body = "".join(row(cells, "td") for cells in rows)
    notes = "".join(f"<p>{html.escape(remark)}</p>" for remark in remarks)
    notes += "".join(f"<p><strong>Warning:</strong> {html.escape(warning)}</p>" for warning in warnings)
    # These classes keep notebooks from reading dollar signs in names as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><table><thead>{row(header, "th")}</thead>'
        f"<tbody>{body}</tbody></table><p>{_footer(details)}</p>{notes}</div>"
    )

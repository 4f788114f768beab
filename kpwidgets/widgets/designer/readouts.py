"""The figures and bars of `MaskDesigner`, as HTML."""

import math
from typing import Any

import numpy as np

from kpwidgets.base.result import escape
from kpwidgets.plots.budget import KIND_COLOURS
from kpwidgets.plots.common import GREEN, GREY, ORANGE
from kpwidgets.plots.pupils import FAULT
from kpwidgets.pupils.pupil import Pupil
from kpwidgets.widgets.charts import legend_html
from kpwidgets.widgets.view import chip, muted

_BAR_DECADES = 3


def headline_html(designer: Any) -> str:
    """Return the mean limit, and what it gains on the reference."""
    low_mas, high_mas = designer.range_mas
    gain = round(designer.dmag - designer.reference_dmag, 2)
    verdict = f"{abs(gain):.2f} mag {'deeper' if gain > 0 else 'shallower'}" if gain else "as deep"
    verdict += " than the reference" if gain else " as the reference"
    colour = GREEN if gain > 0 else ORANGE if gain else GREY
    if (designer.pupil.holes_touching | designer.pupil.holes_outside).any():
        verdict, colour = "counts light that would not get through", FAULT
    return (
        f'<div class="kp-headline"><span class="kp-big">Δmag {designer.dmag:.2f}</span>'
        f"{chip(verdict, colour)}</div>"
        + muted(f"Mean {designer.sigma:g}σ limit at {low_mas:g}–{high_mas:g} mas")
        + legend_html([f"reference: {designer.reference.name}"], [GREY])
    )


def counts_html(pupil: Pupil) -> str:
    """Return the counts and the throughput as tiles, and under them what is wrong."""
    tiles = {
        "holes" if pupil.n_holes else "points": pupil.n_holes or len(pupil.points_m),
        "baselines": pupil.n_baselines,
        "closure phases": pupil.n_closure_phases or "–",
        "kernel phases": pupil.n_kernel_phases,
        "throughput": f"{pupil.throughput:.1%}" if pupil.telescope else "–",
    }
    cells = "".join(f"<div><b>{value}</b>{muted(name)}</div>" for name, value in tiles.items())
    return f'<div class="kp-tiles">{cells}</div><div class="kp-chips">{_chips(pupil)}</div>'


def _chips(pupil: Pupil) -> str:
    if not pupil.n_holes:
        return chip("Full aperture: nothing to drag", GREY)
    n_outside = pupil.holes_outside.sum()
    faults = [
        (pupil.holes_touching.sum(), "holes overlap", FAULT),
        (n_outside, f"hole{'s' * int(n_outside > 1)} off the mirror", FAULT),
        (pupil.overlapping.sum(), "baselines overlap", ORANGE),
    ]
    chips = "".join(chip(f"{count} {what}", colour) for count, what, colour in faults if count)
    return chips or chip("Non-redundant, with no overlap", GREEN)


def budget_html(budget: Any) -> str:
    """Return the budget's terms as bars on a logarithmic scale, the dominant one in bold."""
    sigmas_deg = np.degrees([term.sigma_rad for term in budget.terms])
    top = math.ceil(math.log10(max(sigmas_deg.max(), 1e-9)))
    top = 1 if top == 0 else top  # one scale for all usual budgets, so that the bars do not jump
    rows = []
    for term, sigma_deg in zip(budget.terms, sigmas_deg, strict=True):
        share = max(1 + (math.log10(max(sigma_deg, 1e-99)) - top) / _BAR_DECADES, 0)
        name = f"<b>{escape(term.name)}</b>" if term is budget.dominant else escape(term.name)
        style = f"width:{share:.1%};background:{KIND_COLOURS.get(term.kind, GREY)}"
        value = f"{sigma_deg:.3f}°" if sigma_deg < 10 else f"{sigma_deg:.3g}°"
        rows.append(
            f'<span>{name}</span><div class="kp-track"><div style="{style}"></div></div>'
            f"<span>{value}</span>"
        )
    ends = (
        f"<span>{10.0 ** (top - _BAR_DECADES):g}°</span><span>log</span><span>{10.0**top:g}°</span>"
    )
    scale = f'<span></span><div class="kp-ticks kp-muted">{ends}</div><span></span>'
    left = f"A calibrator removes static errors; {math.degrees(budget.total_rad):.2g}° is left."
    key = legend_html(list(KIND_COLOURS), list(KIND_COLOURS.values()))
    return f'<div class="kp-bars">{"".join(rows)}{scale}</div>{key}<br>{muted(left)}'

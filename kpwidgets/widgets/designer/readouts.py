"""What `MaskDesigner` shows as HTML: the mean limit, the mask's counts and the error budget."""

import math

import numpy as np

from kpwidgets.base.result import escape
from kpwidgets.plots.budget import KIND_COLOURS
from kpwidgets.plots.common import GREEN, GREY, ORANGE
from kpwidgets.plots.pupils import FAULT
from kpwidgets.prediction.budget import ErrorBudget
from kpwidgets.pupils.pupil import Pupil
from kpwidgets.widgets.charts import legend_html
from kpwidgets.widgets.designer.state import DesignerState
from kpwidgets.widgets.view import chip, muted

_BAR_DECADES = 3  # the length of a bar's logarithmic scale


def headline_html(designer: DesignerState) -> str:
    """Return the mean limit, and what it gains on the reference."""
    low_mas, high_mas = designer.range_mas
    limit = f'<span class="kp-big">Δmag {designer.dmag:.2f}</span>'
    verdict = _verdict_chip(designer.pupil, designer.dmag - designer.reference_dmag)
    meaning = muted(f"Mean {designer.sigma:g}σ limit at {low_mas:g}–{high_mas:g} mas")
    legend = legend_html([f"reference: {designer.reference.name}"], [GREY])
    return f'<div class="kp-headline">{limit}{verdict}</div>{meaning}{legend}'


def _verdict_chip(pupil: Pupil, gain_mag: float) -> str:
    """Compare the limit with the reference's, unless faulty holes make the prediction too good."""
    if (pupil.holes_touching | pupil.holes_outside).any():
        return chip("counts light that would not get through", FAULT)
    gain_mag = round(gain_mag, 2)
    if gain_mag == 0:
        return chip("as deep as the reference", GREY)
    if gain_mag > 0:
        return chip(f"{gain_mag:.2f} mag deeper than the reference", GREEN)
    return chip(f"{abs(gain_mag):.2f} mag shallower than the reference", ORANGE)


def counts_html(pupil: Pupil) -> str:
    """Return the counts and the throughput as tiles, and under them what is wrong."""
    tiles: dict[str, int | str] = {}
    if pupil.n_holes:
        tiles["holes"] = pupil.n_holes
    else:
        tiles["points"] = len(pupil.points_m)
    tiles["baselines"] = pupil.n_baselines
    tiles["closure phases"] = pupil.n_closure_phases or "–"
    tiles["kernel phases"] = pupil.n_kernel_phases
    tiles["throughput"] = f"{pupil.throughput:.1%}" if pupil.telescope else "–"

    cells = "".join(f"<div><b>{value}</b>{muted(name)}</div>" for name, value in tiles.items())
    return f'<div class="kp-tiles">{cells}</div><div class="kp-chips">{_fault_chips(pupil)}</div>'


def _fault_chips(pupil: Pupil) -> str:
    """Return a chip for each kind of fault in the mask, or one that says it has none."""
    if not pupil.n_holes:
        return chip("Full aperture: nothing to drag", GREY)
    n_touching = pupil.holes_touching.sum()
    n_outside = pupil.holes_outside.sum()
    n_overlapping = pupil.overlapping.sum()

    chips = []
    if n_touching:
        chips.append(chip(f"{n_touching} holes overlap", FAULT))
    if n_outside:
        noun = "hole" if n_outside == 1 else "holes"
        chips.append(chip(f"{n_outside} {noun} off the mirror", FAULT))
    if n_overlapping:
        chips.append(chip(f"{n_overlapping} baselines overlap", ORANGE))
    return "".join(chips) or chip("Non-redundant, with no overlap", GREEN)


def budget_html(budget: ErrorBudget) -> str:
    """Return the budget's terms as bars on a logarithmic scale, the dominant one in bold."""
    sigmas_deg = np.degrees([term.sigma_rad for term in budget.terms])
    top_decade = _top_decade(sigmas_deg.max())

    # The style sheet lays these out in three columns: the name, the bar and the value.
    cells = []
    for term, sigma_deg in zip(budget.terms, sigmas_deg, strict=True):
        name = escape(term.name)
        if term is budget.dominant:
            name = f"<b>{name}</b>"
        bar = _bar_html(sigma_deg, top_decade, KIND_COLOURS.get(term.kind, GREY))
        value = f"{sigma_deg:.3f}°" if sigma_deg < 10 else f"{sigma_deg:.3g}°"
        cells.append(f"<span>{name}</span>{bar}<span>{value}</span>")
    cells.append(f"<span></span>{_scale_html(top_decade)}<span></span>")

    legend = legend_html(list(KIND_COLOURS), list(KIND_COLOURS.values()))
    total_deg = math.degrees(budget.total_rad)
    caption = muted(f"A calibrator removes static errors; {total_deg:.2g}° is left.")
    return f'<div class="kp-bars">{"".join(cells)}</div>{legend}<br>{caption}'


def _top_decade(largest_deg: float) -> int:
    """Return the power of ten, in degrees, at which the bars' scale ends."""
    decade = math.ceil(math.log10(max(largest_deg, 1e-9)))  # an ideal budget is all zeros
    if decade == 0:
        return 1  # one scale for all usual budgets, so that the bars do not jump
    return decade


def _bar_html(sigma_deg: float, top_decade: int, colour: str) -> str:
    decade = math.log10(max(sigma_deg, 1e-99))  # a term may be zero
    filled_fraction = max(1 + (decade - top_decade) / _BAR_DECADES, 0)
    style = f"width:{filled_fraction:.1%};background:{colour}"
    return f'<div class="kp-track"><div style="{style}"></div></div>'


def _scale_html(top_decade: int) -> str:
    low_deg = 10.0 ** (top_decade - _BAR_DECADES)
    high_deg = 10.0**top_decade
    ticks = f"<span>{low_deg:g}°</span><span>log</span><span>{high_deg:g}°</span>"
    return f'<div class="kp-ticks kp-muted">{ticks}</div>'

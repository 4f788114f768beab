"""What `MaskDesigner` shows: the pupil, the uv plane, the contrast curve and its readouts."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from kpwidgets.base.result import escape
from kpwidgets.limits.curve import ContrastCurve
from kpwidgets.plots.budget import KIND_COLOURS
from kpwidgets.plots.common import BLUE, GREEN, GREY, ORANGE
from kpwidgets.plots.pupils import FAULT, mirror_lines_m, strengths
from kpwidgets.pupils.pupil import Pupil, pairs_of
from kpwidgets.widgets.charts import Chart, legend_html, set_points, set_range
from kpwidgets.widgets.view import chip, muted

_MARGIN_PX = {"left": 44, "right": 6, "top": 4, "bottom": 38}
_SMALLEST_HANDLE_PX = 15
_BAR_DECADES = 3


def _set_outlines(mark: Any, lines: Any, colours: list[str]) -> None:
    """Show closed lines, which need not be equally long, each filled with its colour."""
    longest = max(map(len, lines), default=0)
    padded = [line[np.minimum(np.arange(longest), len(line) - 1)] for line in lines]
    with mark.hold_sync():
        mark.visible = bool(longest)
        if longest:
            mark.x, mark.y = np.ascontiguousarray(np.moveaxis(np.array(padded), -1, 0))
            mark.fill_colors = colours * (len(lines) // len(colours))


class _Plane(Chart):
    """A square chart about the origin, in metres."""

    def __init__(self, x_label: str, y_label: str, side_px: int) -> None:
        margin: Any = _MARGIN_PX
        size_px = (
            side_px + margin["top"] + margin["bottom"],
            side_px + margin["left"] + margin["right"],
        )
        super().__init__(x_label, y_label, *size_px, **margin)
        self.y.label_offset = "30px"
        self._side_px, self.half_m = side_px, 1.0

    def set_half_width(self, half_m: float) -> None:
        self.half_m = half_m
        for shown in (self.x, self.y):
            set_range(shown, -half_m, half_m)

    def disc_px2(self, diameter_m: float, at_least_px: float = 2) -> int:
        """Return bqplot's size, an area, for a marker of this diameter."""
        across_px = min(diameter_m / (2 * self.half_m), 1) * self._side_px
        return round(np.pi / 4 * max(across_px, at_least_px) ** 2)


class PupilChart(_Plane):
    """The holes at their true size on the mirror, with a handle on each."""

    def __init__(self, moved: Callable[[int, float, float], None]) -> None:
        super().__init__("x (m)", "y (m)", 356)
        self.figure.add_class("kp-pupil")
        filled = {"fill": "inside", "close_path": True, "stroke_width": 1, "visible": False}
        self._glass = self.add("Lines", colors=["#8c8c8c80"], **filled)
        self._shadows = self.add("Lines", colors=["#00000000"], **filled)
        self._samples = self.add("Scatter", colors=[BLUE], stroke_width=0)
        self._holes = self.add("Lines", colors=["#00000000"], **filled)
        self._numbers = self.add("Label", colors=["white"], align="middle", font_weight="normal")
        self.handles = self.add_handles(moved, colors=["#00000000"], stroke="#00000000")
        self._telescope: Any = self

    def show(self, pupil: Pupil, selected: int) -> None:
        """Draw all but the handles."""
        if pupil.telescope != self._telescope:
            self._telescope = pupil.telescope
            glass, shadows = mirror_lines_m(pupil)
            _set_outlines(self._glass, glass, ["#8c9bab38"])
            _set_outlines(self._shadows, shadows, ["#6b727a"])
        colours = np.where(np.arange(pupil.n_holes) == selected, GREEN, BLUE)
        colours = np.where(pupil.holes_touching | pupil.holes_outside, FAULT, colours)
        _set_outlines(self._holes, pupil.outlines_m(), [f"{colour}e6" for colour in colours])
        self._samples.visible = not pupil.n_holes
        if not pupil.n_holes:
            with self._samples.hold_sync():
                set_points(self._samples, *pupil.points_m.T)
                self._samples.default_size = self.disc_px2(0.6 * (pupil.pitch_m or 0))
                self._samples.opacities = pupil.weights.round(2).tolist()
        diameter_m = float(np.median(pupil.diameter_m)) if pupil.n_holes else 0
        self.handles.default_size = self.disc_px2(diameter_m, _SMALLEST_HANDLE_PX)
        with self._numbers.hold_sync():
            set_points(self._numbers, *pupil.holes_m.T)
            self._numbers.text = [str(number + 1) for number in range(pupil.n_holes)]
            self._numbers.default_size = 13 if self.handles.default_size > 400 else 10


class UvChart(_Plane):
    """Each baseline as a disc as wide as a hole, so that discs touch where baselines overlap."""

    def __init__(self) -> None:
        super().__init__("u (m)", "v (m)", 222)
        self.figure.add_class("kp-uv")
        self.add("Scatter", x=[0.0], y=[0.0], marker="crosshair", colors=[GREY], default_size=30)
        self.discs = self.add("Scatter", stroke_width=0)

    def show(self, pupil: Pupil, selected: int) -> None:
        """Draw the baselines, and pick out those of the selected hole."""
        if pupil.n_holes:
            first, second, uv_m = pairs_of(pupil)
            colours = np.where((first == selected) | (second == selected), GREEN, BLUE)
            colours = np.where(pupil.overlapping, ORANGE, colours)
            width_m, opacities = float(np.median(pupil.diameter_m)), np.array([0.8])
        else:
            uv_m, colours = pupil.baselines_m, np.array([BLUE])
            width_m, opacities = pupil.pitch_m or 0, strengths(pupil).round(2)
        with self.discs.hold_sync():
            set_points(self.discs, *np.concatenate([uv_m, -uv_m]).T)
            # bqplot repeats these lists, so the second half of the points takes them again.
            self.discs.colors, self.discs.opacities = colours.tolist(), opacities.tolist()
            self.discs.default_size = self.disc_px2(width_m)


class CurveChart(Chart):
    """The predicted limit against the reference's, with the range that matters shaded."""

    def __init__(self) -> None:
        super().__init__(
            "Separation (mas)",
            "Predicted limit, Δmag",
            262,
            410,
            flip_y=True,
            top=4,
            left=50,
            bottom=38,
        )
        self.figure.add_class("kp-curve")
        self.y.grid_lines, self.y.grid_color, self.y.label_offset = "solid", "#8c8c8c30", "36px"
        between = {"fill": "between", "stroke_width": 0}
        self._range = self.add("Lines", fill_colors=[GREY], fill_opacities=[0.12], **between)
        self._band = self.add("Lines", fill_colors=[BLUE], fill_opacities=[0.2], **between)
        self.line = self.add("Lines", colors=[BLUE], stroke_width=2.5)
        self._pinned = self.add("Lines", colors=[GREY], line_style="dashed", stroke_width=1.6)
        self._view: Any = None

    def show(self, curve: ContrastCurve, pinned: ContrastCurve, range_mas: Any) -> None:
        """Draw both curves. The axis moves in steps, so that the curve is seen to move."""
        depths = curve.dmag.max(), pinned.dmag.max()
        faintest = np.ceil(2 * max(depths[0], depths[1] + 0.2)) / 2 + 0.15
        shallowest = np.interp(
            np.linspace(range_mas[0], range_mas[1]), curve.sep_mas, curve.dmag
        ).min()
        brightest = min(depths[0] - 0.6, depths[1] - 1.2, shallowest)
        brightest = max(np.floor(2 * brightest) / 2 - 0.15, 0)
        view = brightest, faintest, curve.sep_mas[-1], range_mas
        if view != self._view:
            self._view = view
            set_range(self.x, 0, curve.sep_mas[-1])
            set_range(self.y, brightest, faintest)
            set_points(self._range, range_mas, [[brightest] * 2, [faintest] * 2])
        set_points(self.line, curve.sep_mas, curve.dmag)
        set_points(self._band, curve.sep_mas, [curve.dmag_low, curve.dmag_high])
        set_points(self._pinned, pinned.sep_mas, pinned.dmag)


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

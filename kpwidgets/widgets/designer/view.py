"""`MaskDesigner`: the widget's layout, and what a drag does."""

from typing import Any

import ipywidgets
import numpy as np

from kpwidgets.prediction.observation import Observation
from kpwidgets.pupils.pupil import PupilLike, outer_radius_m
from kpwidgets.widgets.designer.controls import condition_rows, file_row
from kpwidgets.widgets.designer.defaults import filter_of
from kpwidgets.widgets.designer.panels import CurveChart, InterferogramPanel, PupilChart, UvChart
from kpwidgets.widgets.designer.readouts import budget_html, counts_html, headline_html
from kpwidgets.widgets.designer.state import DesignerState
from kpwidgets.widgets.designer.toolbar import Toolbar
from kpwidgets.widgets.state import settings_in_signature
from kpwidgets.widgets.view import View, column, heading, panels

# The half-width of the pupil's chart, in mirror radii. A table with no telescope has no mirror to
# bound it, so it gets room to grow.
_CHART_RADII_WITH_MIRROR = 1.04
_CHART_RADII_WITHOUT_MIRROR = 1.25
# The uv plane is about twice as wide as the pupil, less the margin of the pupil's chart.
_UV_PER_PUPIL_WIDTH = 1.92


@settings_in_signature
class MaskDesigner(View, DesignerState):
    """Drag the holes of a mask, and watch its baselines, errors and contrast limit follow.

    All that the widget shows is predicted by `error_budget`, for one calibrated image set. Each
    parameter is also a trait: set it, or call `update`, and the results follow.

    A pupil for another telescope or camera resets the reference, the range of separations and the
    filter, and takes the atmosphere away or puts it back.

    Parameters
    ----------
    pupil : Pupil, str or path, optional
        A pupil, a preset's name or a mask table. By default ``"keck-9"``.
    observation : Observation, optional
        The observing conditions. By default those of ``Observation()``, with no atmosphere for a
        telescope in space. `set_conditions` changes single fields.
    selected : int, default 0
        The hole last touched, counted from 0. It is drawn green, and `remove_hole` removes it.
    snap : bool, default False
        Whether a moved or added hole goes to the centre of a free segment, on a segmented mirror.
    reference : Pupil, str or path, optional
        The pupil to compare with, in the same filter and conditions. By default it is the first
        `pupil`. `pin` makes it the present one.
    sigma : float, default 5.0
        The significance of the contrast limit, in σ.
    min_sep_mas, max_sep_mas : float, optional
        The inner and outer ends of the separations that the limit is averaged and optimised over,
        in mas. By default 1.25 and 3.75 λ/D: 50 and 150 mas for Keck in Kp.
    in_segments : bool, default True
        Whether `optimise` keeps each hole off the edges of the mirror's segments.
    seed : int, default 0
        The seed of the search that `optimise` makes.

    Attributes
    ----------
    budget : ErrorBudget
        The predicted phase errors, term by term.
    data : KernelPhases
        A single star's phases with the predicted errors, which the other widgets accept.
    curve, reference_curve : ContrastCurve
        The predicted contrast curves of `pupil` and `reference`.
    range_mas : tuple of float
        `min_sep_mas` and `max_sep_mas`, with their defaults filled in.
    dmag, reference_dmag : float
        The mean of each curve over `range_mas`, in magnitudes. Larger is deeper.
    running : bool
        Whether `optimise` is searching.
    progress : float
        The fraction of that search that is done, from 0 to 1.
    notes : tuple of str
        The warnings about the pupil, the budget and the curve.
    error : str
        The error that the last action with the mouse raised, or ``""``.

    Examples
    --------
    In a notebook, end a cell with ``designer`` to show it. Code can do all that the mouse does.

    >>> import kpwidgets as kp
    >>> designer = kp.MaskDesigner("keck-9")
    >>> designer.range_mas
    (50.0, 150.0)
    >>> designer.remove_hole(8)
    >>> designer.pupil.n_kernel_phases
    21
    >>> designer.dmag < designer.reference_dmag  # the predicted limit is shallower
    True
    >>> designer.undo()
    >>> designer.pupil.n_kernel_phases
    28
    """

    _drag: object = None  # a new object for each drag, so that undo can tell one from the next
    _is_dragging = False
    _is_click = False  # whether the mouse has stayed still since its button went down

    def __init__(
        self,
        pupil: PupilLike | None = None,
        observation: Observation | None = None,
        **settings: object,
    ) -> None:
        super().__init__(pupil, observation, **settings)

    def _subtitle(self) -> str:
        band = filter_of(self.pupil, self.observation)
        mirror = f" on {self.pupil.telescope.name}" if self.pupil.telescope else ""
        return f"{self.pupil.name}{mirror}, {band.name} ({band.wavelength_um:g} µm), predicted"

    def _build(self) -> list[ipywidgets.Widget]:
        self._toolbar = Toolbar(self)
        self._mirror = self._build_pupil_chart()
        self._uv = UvChart()
        self._curves = CurveChart()
        self._fringes = InterferogramPanel()
        self._headline = ipywidgets.HTML()
        self._counts = ipywidgets.HTML()
        self._bars = ipywidgets.HTML()

        fringes = self._fringes
        return [
            self._toolbar.choices,
            self._toolbar.actions,
            panels(
                column(self._mirror.figure),
                column(self._headline, self._curves.figure, self._counts, width_px=420),
            ),
            # Below the pupil, since a message that came and went above would shift it mid-drag.
            self._error_box,
            panels(
                column(heading("Baselines"), self._uv.figure, self._uv.legend, width_px=276),
                column(heading("Interferogram"), fringes.image, fringes.caption, width_px=228),
                column(heading("Closure-phase errors"), self._bars, width_px=320),
            ),
            heading("Conditions"),
            *condition_rows(self),
            self._toolbar.options,
            self._notes_box,
            heading("Files"),
            file_row(self),
        ]

    def _build_pupil_chart(self) -> PupilChart:
        """Return the chart of the pupil, with its handles tied to the holes."""

        def on_press(_handles: object, event: dict[str, Any]) -> None:
            self._attempt(lambda: self._start_drag(int(event["index"])))

        def on_mouse_move(*_: object) -> None:
            self._is_click = False

        def on_handle_move(index: int, x_m: float, y_m: float) -> None:
            self._attempt(lambda: self._drag_to(index, x_m, y_m))

        def on_release(_handles: object, event: dict[str, Any]) -> None:
            self._attempt(lambda: self._end_drag(event))

        chart = PupilChart(on_handle_move)
        chart.handles.on_drag_start(on_press)
        chart.handles.on_drag(on_mouse_move)
        chart.handles.on_drag_end(on_release)
        return chart

    def _start_drag(self, index: int) -> None:
        self._drag = object()
        self._is_dragging = True
        self._is_click = True
        self._edit(None, selected=index)

    def _drag_to(self, index: int, x_m: float, y_m: float) -> None:
        """Move a hole to its handle, but keep it on the chart so that it can be picked up again."""
        edge_m = self._mirror.half_width_m - self.pupil.diameter_m[index] / 4
        try:
            x_m, y_m = np.clip([x_m, y_m], -edge_m, edge_m)
            if not self._is_click:  # a click only selects, though bqplot reports a slight move
                self._move(index, x_m, y_m, self._drag)
        finally:
            self._draw_handles()

    def _end_drag(self, event: dict[str, Any]) -> None:
        # This event can overtake the last position, which the browser holds while we are busy.
        self._is_dragging = False
        self._drag_to(int(event["index"]), event["point"]["x"], event["point"]["y"])

    def _draw(self, changed: set[str]) -> None:
        pupil = self.pupil
        self._toolbar.draw(changed)
        if "budget" in changed:  # the pupil or the conditions are new
            self._scale_charts()
            self._fringes.show(pupil, filter_of(pupil, self.observation), self._mirror_radius_m)
            self._counts.value = counts_html(pupil)
            self._bars.value = budget_html(self.budget)
        if changed & {"budget", "selected"}:
            self._mirror.show(pupil, self.selected)
            self._uv.show(pupil, self.selected)
            self._draw_handles()
        if "dmag" in changed:
            self._curves.show(self.curve, self.reference_curve, self.range_mas)
            self._headline.value = headline_html(self)

    def _draw_handles(self) -> None:
        handles = self._mirror.handles
        # A handle that the user holds stays there, though its hole may have snapped elsewhere.
        if not self._is_dragging or len(handles.x) != self.pupil.n_holes:
            handles.show(self.pupil.holes_m)

    def _scale_charts(self) -> None:
        """Fit the axes of the pupil and the uv plane to the pupil, unless a drag is under way."""
        if self._is_dragging:
            return
        radii = _CHART_RADII_WITH_MIRROR if self.pupil.telescope else _CHART_RADII_WITHOUT_MIRROR
        half_width_m = max(radii * self._mirror_radius_m, outer_radius_m(self.pupil))
        self._mirror.set_half_width(half_width_m)
        self._uv.set_half_width(_UV_PER_PUPIL_WIDTH * half_width_m)

"""The controls and layout of `CalibratorSelector`."""

import threading

import ipywidgets
import numpy as np
from matplotlib.figure import Figure

from kpwidgets.base.errors import counted
from kpwidgets.calibration.check import CalibratorCheck
from kpwidgets.extraction.image_set import ImageSets
from kpwidgets.fitting.companions import MAX_COMPANIONS
from kpwidgets.limits.comparison import Trial
from kpwidgets.plots.calibration import METHOD_NAMES, Y_AXIS_LABELS, star_colours, timeline
from kpwidgets.plots.common import BLUE, GREY, PINK
from kpwidgets.widgets.charts import legend_html
from kpwidgets.widgets.frame_picker import FilesPanel, with_box_labels
from kpwidgets.widgets.selector import tables
from kpwidgets.widgets.selector.comparison import COMPARED
from kpwidgets.widgets.selector.panels import (
    LimitsChart,
    ModesChart,
    PhasesChart,
    TimelineChart,
    WeightsChart,
)
from kpwidgets.widgets.selector.set_panel import SetPanel
from kpwidgets.widgets.selector.state import CLICKS, SelectorState, SetsLike
from kpwidgets.widgets.state import settings_in_signature
from kpwidgets.widgets.view import (
    View,
    column,
    control,
    heading,
    muted,
    notes_html,
    panels,
    row,
    show,
)

_MAX_LIVE_MODES = 300  # beyond this a calibration takes too long to follow a drag
_LOG_BETA_RANGE = (-2.0, 2.0)
_SET_BY_COMPARISON = {"comparison", "check", "pending"}


def _menu_options(labels: dict[str, str]) -> list[tuple[str, str]]:
    """Return the (label, value) pairs that a menu takes, given each value's label."""
    return [(label, value) for value, label in labels.items()]


@settings_in_signature
class CalibratorSelector(View, SelectorState):
    """Choose calibrators and a method, and watch what each choice does (section 4).

    Each parameter is also an attribute: assign to it, and the widget follows.

    Parameters
    ----------
    sets : ImageSets, or Frames or paths to extract, optional
        The night; by default `datasets.simulated_sets()`. New sets reset `roles`, `selected` and
        `in_order`.
    roles : dict, optional
        By a set's name, another role for it: "target", "calibrator", or None to drop it.
    method : {"poise", "optimised", "nearest", "none"}, default "poise"
        The calibration that gives `data`, as for `calibrate`.
    beta : float, default 1.0
        POISE rejects a mode whose systematic variance exceeds `beta` times its random variance.
    centred : bool, default True
        Whether POISE subtracts the calibrators' mean, as the author's program does.
    companions : int, default 1
        How many companions are fitted together with the optimised weights.
    max_sep_mas : float, optional
        How far out to search for companions, in milliarcseconds; by default as `fit_companions`.
    n_nearest : int, default 3
        How many calibrator sets the method "nearest" averages.
    nearest_by : {"time", "sky"}, default "time"
        Whether those are the nearest in time or on the sky.
    selected : int, default 0
        The index of the set on show. The labels in the widget count from 1.
    picture : int, default 0
        The index of the picture on show, among the few cleaned frames that the set keeps.
    against : {"auto", "airmass", "pa_deg", "n_frames"}, default "auto"
        The timeline's y axis. If some set lacks it, the first of these that all have is used.
    in_order : bool, optional
        Whether the timeline spaces the sets evenly, in order of time. By default it does so if
        some sets are too close in time to be clicked apart.
    click : {"drop", "swap", "show"}, default "drop"
        Whether a click on a set drops or restores it, swaps its role, or only shows it.

    Attributes
    ----------
    data : KernelPhases
        The calibrated phases. They follow a change at once.
    comparison : dict of str to Trial
        For each method tried so far, its `data`, `fit`, contrast `curve` and throughput
        (`survival`, which is None until it is measured), or else its `error`.
    check : CalibratorCheck or None
        The result of `check_calibrators`, once it is ready.
    pending : bool
        Whether `comparison` and `check` are still being computed. `wait` waits for them.
    notes : tuple of str
        Warnings about the sets and their calibration.
    error : str
        The message of the error that the last action with the mouse raised, or "".

    Examples
    --------
    One calibrator of the simulated night is a binary. Leave out both of its sets.

    >>> import kpwidgets as kp
    >>> selector = kp.CalibratorSelector(kp.datasets.simulated_sets(), method="nearest")
    >>> selector.drop("Calibrator 3")
    >>> selector.data.meta["calibration"]["counts"]["n_calibrator_sets"]
    6
    """

    def __init__(self, sets: SetsLike = None, **settings: object) -> None:
        super().__init__(sets, **settings)

    def _subtitle(self) -> str:
        counts = self.data.meta["calibration"]["counts"]
        calibrators = counted(counts["n_calibrator_sets"], "calibrator set")
        return f"{self.data.label}: {counts['n_target_sets']} target and {calibrators}"

    def _reworded(self, note: str) -> str:
        return with_box_labels(note)

    def _picture(self) -> Figure:
        return self._figure_so_far()

    def _build(self) -> list[ipywidgets.Widget]:
        self._draw_lock = threading.RLock()  # The comparison's thread draws too.
        self._drawn_from: dict[str, tuple[object, ...]] = {}
        self._last_trials: dict[str, Trial] = {}  # shown faintly until newer ones are ready

        self._files = FilesPanel(self, lambda sets: self.update(sets=sets), tells=True)
        opening = ipywidgets.Accordion([self._files.box], titles=["Open files"])
        night = self._night_column()
        self._set_panel = SetPanel(self)
        self._check_notes = ipywidgets.HTML()
        return [
            opening.add_class("kp-opens"),
            panels(night, self._set_panel.box),
            heading("Calibration"),
            self._method_row(),
            self._error_box,
            self._calibration_panels(),
            heading("The methods side by side"),
            self._comparison_panels(),
            self._check_notes,
            self._notes_box,
        ]

    def _night_column(self) -> ipywidgets.Box:
        self._timeline = TimelineChart(lambda index: self._attempt(lambda: self._clicked(index)))
        self._stars_legend = ipywidgets.HTML()
        self._verdict = ipywidgets.HTML()
        self._drop_suspects = self._button(
            "Drop suspects", "Leave out the circled calibrators", self.drop_suspects
        )
        self._restore_all = self._button(
            "Restore all", "Give every set its own role", lambda: self.update(roles={})
        )
        return column(
            self._timeline_row(),
            self._timeline.figure,
            self._stars_legend,
            row(self._drop_suspects, self._restore_all, self._verdict),
            width_px=598,
        )

    def _timeline_row(self) -> ipywidgets.Box:
        menu = ipywidgets.Dropdown
        tooltip = "What a click on a set does, besides showing it"
        click = self._setting("click", menu, "A click", tooltip, 205, options=_menu_options(CLICKS))
        tooltip = "What to plot against time, if every set has it"
        options = _menu_options({"auto": "Automatic", **Y_AXIS_LABELS})
        against = self._setting("against", menu, "Y axis", tooltip, 185, options=options)
        tooltip = "By order, not by time"
        in_order = self._setting("in_order", ipywidgets.Checkbox, "Space evenly", tooltip, 130)
        return row(click, against, in_order)

    def _method_row(self) -> ipywidgets.Box:
        """Return the menu of methods, and the controls of all of them."""
        menu = ipywidgets.Dropdown
        tooltip = "Subtract the calibrators' mean, as the author's program does"
        centred = self._setting("centred", ipywidgets.Checkbox, "Subtract mean", tooltip, 120)
        tooltip = "How many to fit and subtract while weighting"
        counts = range(MAX_COMPANIONS + 1)
        companions = self._setting("companions", menu, "Companions", tooltip, 145, options=counts)
        n_nearest = self._setting(
            "n_nearest", ipywidgets.IntText, "Sets", "How many to average", 105
        )
        tooltip = "In time, or in position on the sky"
        nearest_by = self._setting(
            "nearest_by", menu, "nearest by", tooltip, 150, options=("time", "sky")
        )
        self._beta = self._beta_slider()
        self._controls_of_method = {
            "poise": [self._beta, centred],
            "optimised": [companions],
            "nearest": [n_nearest, nearest_by],
        }

        tooltip = "The calibration that gives this widget's data"
        options = _menu_options(METHOD_NAMES)
        method = self._setting("method", menu, "Method", tooltip, 215, options=options)
        tooltip = "How far out companions are sought; 0: the usual field"
        max_sep = self._bind(
            control(ipywidgets.FloatText, "Out to (mas)", tooltip, 160),
            lambda: self.max_sep_mas or 0,
            lambda max_sep_mas: self.update(max_sep_mas=max_sep_mas or None),
        )
        return row(method, self._beta, centred, companions, n_nearest, nearest_by, max_sep)

    def _beta_slider(self) -> ipywidgets.FloatLogSlider:
        tooltip = "Reject a mode whose systematic variance exceeds β times its random one"
        low, high = _LOG_BETA_RANGE
        slider = control(ipywidgets.FloatLogSlider, "β", tooltip, 290, min=low, max=high)
        slider.step = 0.05
        slider.readout_format = ".3g"
        return self._bind(
            slider.add_class("kp-beta"),
            lambda: float(np.clip(self.beta, 10**low, 10**high)),  # code may set any β, even 0
            lambda beta: self.update(beta=float(f"{beta:.3g}")),
        )

    def _calibration_panels(self) -> ipywidgets.Box:
        self._modes = ModesChart()
        self._weights = WeightsChart()
        self._phases = PhasesChart()
        self._modes_legend = ipywidgets.HTML().add_class("kp-small")
        self._weights_legend = ipywidgets.HTML().add_class("kp-small")
        self._phases_legend = ipywidgets.HTML().add_class("kp-small")
        return panels(
            column(self._modes.figure, self._modes_legend, width_px=276),
            column(self._weights.figure, self._weights_legend, width_px=276),
            column(self._phases.figure, self._phases_legend, width_px=276),
        )

    def _comparison_panels(self) -> ipywidgets.Box:
        self._limits = LimitsChart()
        self._table = ipywidgets.HTML().add_class("kp-comparison")
        return panels(column(self._limits.figure, width_px=384), column(self._table, width_px=452))

    def _is_new(self, part: str, *inputs: object) -> bool:
        """Whether a part was last drawn from other inputs. Results compare by identity."""
        last_inputs = self._drawn_from.get(part)
        self._drawn_from[part] = inputs
        return last_inputs != inputs

    def _draw(self, changed: set[str]) -> None:
        with self._draw_lock:
            if changed - _SET_BY_COMPARISON:
                self._draw_choices()
            self._draw_results()

    def _draw_choices(self) -> None:
        """Draw what follows from the settings at once."""
        sets = self.sets
        if self._is_new("sets", sets):
            self._last_trials = {}
            self._set_panel.offer(sets)
            self._beta.continuous_update = sets[0].n_kernel_phases <= _MAX_LIVE_MODES
        if self._is_new("night", sets, self.against, self.in_order):
            self._timeline.lay_out(*timeline(sets, self.against, self.in_order))
        roles = [self.roles.get(each.name, each.role) for each in sets]
        legend_entries = star_colours(sets, roles)
        colours = [colour for _, colour in legend_entries]
        self._timeline.show(roles, colours)
        self._timeline.select(self.selected)
        self._stars_legend.value = tables.stars_legend_html(legend_entries)
        self._restore_all.disabled = not self.roles
        for method, controls in self._controls_of_method.items():
            for each in controls:
                show(each, method == self.method)
        if self._is_new("picture", sets[self.selected], self.picture):
            self._set_panel.show(sets[self.selected], self.picture)
        target_index = self._draw_weights(roles, colours)
        # Kept for the thread, which must not read settings that are being changed.
        self._on_show = sets, self.data, target_index, self.method

    def _draw_weights(self, roles: list[str | None], colours: list[str]) -> int:
        """Draw the weights for the target set nearest the selected set, and return its index.

        That index counts the target sets alone, as the calibrated data does.
        """
        targets = [index for index, role in enumerate(roles) if role == "target"]
        calibrators = [index for index, role in enumerate(roles) if role == "calibrator"]
        target_index = int(np.abs(np.subtract(targets, self.selected)).argmin())
        weights = self.data.meta["calibration"]["weights"][target_index]
        self._weights.show(calibrators, weights, colours)
        name = f"set {targets[target_index] + 1}"
        self._weights_legend.value = muted(f"The calibrators' weights for {name}.")
        self._phases_legend.value = legend_html([name, "±1σ", "best companion"], [BLUE, GREY, PINK])
        return target_index

    def _draw_results(self) -> None:
        """Draw what depends on the comparison. Its thread calls this too."""
        sets, data, target_index, method = self._on_show
        trials = self.comparison
        fit = trials[method].fit if method in trials else None
        if self._is_new("phases", data, target_index, fit):
            self._phases.show(data, target_index, fit)
        self._draw_modes()
        self._draw_trials(trials, method)
        self._draw_check(sets, self.check)

    def _draw_modes(self) -> None:
        """Draw the POISE modes, or fade the old ones while there are none for these settings."""
        poise = self._modes_data()
        if poise is not None and self._is_new("modes", poise):
            self._modes.show(poise)
            self._modes_legend.value = tables.modes_legend_html(poise)
        for part in (self._modes.figure, self._modes_legend):
            if poise is None:
                part.add_class("kp-stale")
            else:
                part.remove_class("kp-stale")

    def _draw_trials(self, trials: dict[str, Trial], chosen: str) -> None:
        methods = list(dict.fromkeys([*COMPARED, chosen]))
        latest = self._last_trials | trials
        self._last_trials = {method: latest[method] for method in latest if method in methods}
        if self._is_new("trials", trials, chosen):
            self._limits.show(self._last_trials, trials, chosen)
            self._table.value = tables.comparison_html(methods, self._last_trials, trials, chosen)

    def _draw_check(self, sets: ImageSets, check: CalibratorCheck | None) -> None:
        flagged = check.flagged if check else ()
        self._timeline.ring([index for index, each in enumerate(sets) if each.name in flagged])
        self._drop_suspects.disabled = not flagged
        self._verdict.value = tables.check_html(check, self.pending)
        self._check_notes.value = notes_html(check.notes if check else ())

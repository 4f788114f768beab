"""`CalibratorSelector`."""

import threading
from typing import Any

import ipywidgets
import numpy as np
from matplotlib.figure import Figure

from kpwidgets.fitting.companions import MAX_COMPANIONS
from kpwidgets.plots.calibration import HEIGHTS, METHOD_NAMES, star_colours, timeline
from kpwidgets.plots.common import BLUE, GREY, MAP_COLOURS, ORANGE, PINK
from kpwidgets.widgets.charts import legend_html, png_of
from kpwidgets.widgets.frame_picker import FilesPanel, in_our_words
from kpwidgets.widgets.selector.comparison import COMPARED
from kpwidgets.widgets.selector.panels import (
    LimitsChart,
    ModesChart,
    PhasesChart,
    TimelineChart,
    WeightsChart,
    check_html,
    comparison_html,
    set_html,
)
from kpwidgets.widgets.selector.state import CLICKS, SelectorState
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

_DROPPED = "dropped"
_MOST_LIVE_MODES = 300  # beyond this a calibration takes too long to follow a drag
_MOST_KEYS = 8
_LOG_BETA = (-2.0, 2.0)


def _labelled(names: dict[str, str]) -> list[tuple[str, str]]:
    return [(label, value) for value, label in names.items()]


class CalibratorSelector(View, SelectorState):
    """Choose calibrators and a method, and watch what each choice does (section 4).

    Parameters
    ----------
    sets : ImageSets, or Frames or paths to extract, optional
        By default `datasets.simulated_sets()`.
    **settings
        First values of the traits, such as ``method="nearest"``.
    """

    def _subtitle(self) -> str:
        counts = self.data.meta["calibration"]["counts"]
        targets, calibrators = counts["n_target_sets"], counts["n_calibrator_sets"]
        sets = "set" if calibrators == 1 else "sets"
        return f"{self.data.label}: {targets} target and {calibrators} calibrator {sets}"

    def _reworded(self, note: str) -> str:
        return in_our_words(note)

    def _build(self) -> list[Any]:
        self._painting = threading.RLock()
        self._last_trials: dict[str, Any] = {}
        self._painted: dict[str, tuple[Any, ...]] = {}
        self._timeline = TimelineChart(lambda index: self._attempt(lambda: self._clicked(index)))
        self._modes, self._weights, self._phases = ModesChart(), WeightsChart(), PhasesChart()
        self._limits = LimitsChart()
        self._files = FilesPanel(self, lambda sets: self.update(sets=sets), tells=True)
        opening = ipywidgets.Accordion([self._files.box], titles=["Open files"])
        self._key, self._verdict, self._suspicions, self._table = (
            ipywidgets.HTML() for _ in range(4)
        )
        self._modes_key, self._weights_key, self._phases_key = (
            ipywidgets.HTML().add_class("kp-small") for _ in range(3)
        )
        self._drop_suspects = self._button(
            "Drop suspects", "Leave out the ringed calibrators", self.drop_suspects
        )
        self._restore_all = self._button(
            "Restore all", "Give every set its own role", lambda: self.update(roles={})
        )
        night = column(
            self._timeline_row(),
            self._timeline.figure,
            self._key,
            row(self._drop_suspects, self._restore_all, self._verdict),
            width_px=598,
        )
        return [
            opening.add_class("kp-opens"),
            panels(night, self._set_panel()),
            heading("Calibration"),
            self._method_row(),
            self._error_box,
            panels(
                column(self._modes.figure, self._modes_key, width_px=276),
                column(self._weights.figure, self._weights_key, width_px=276),
                column(self._phases.figure, self._phases_key, width_px=276),
            ),
            heading("The methods side by side"),
            panels(
                column(self._limits.figure, width_px=384),
                column(self._table.add_class("kp-comparison"), width_px=452),
            ),
            self._suspicions,
            self._notes_box,
        ]

    def _timeline_row(self) -> Any:
        menu, heights = ipywidgets.Dropdown, {"auto": "Automatic", **HEIGHTS}
        tooltip = "What a click on a set does, besides showing it"
        return row(
            self._setting("click", menu, "A click", tooltip, 205, options=_labelled(CLICKS)),
            self._setting(
                "against", menu, "Height", "If every set has it", 185, options=_labelled(heights)
            ),
            self._setting(
                "in_order", ipywidgets.Checkbox, "Space evenly", "By order, not by time", 130
            ),
        )

    def _set_panel(self) -> Any:
        self._chooser = control(ipywidgets.Dropdown, "Set", "The set on show", 228)
        roles = ("target", "calibrator", _DROPPED)
        role = control(ipywidgets.Dropdown, "Role", "Of the set on show", 140, options=roles)
        self._image = ipywidgets.Image(format="png", width=180, height=180).add_class("kp-fringes")
        self._pictures = control(
            ipywidgets.IntSlider, "", "A few of its cleaned frames", 36, orientation="vertical"
        )
        self._pictures.layout.height, self._pictures.readout = "184px", False
        self._about = ipywidgets.HTML()
        self._frames = ipywidgets.HBox([self._image, self._pictures])
        self._bind(
            self._pictures,
            lambda: min(self.picture, self._pictures.max),
            lambda index: self.update(picture=index),
        )
        self._bind(self._chooser, lambda: self.selected, lambda index: self.update(selected=index))
        self._bind(
            role.add_class("kp-role"),
            lambda: self.role_of(self.selected) or _DROPPED,
            lambda name: self.set_role(self.selected, None if name == _DROPPED else name),
        )
        whole = self._button("Whole star", "Give all its star's sets this role", self._spread_role)
        controls = row(role, whole).add_class("kp-tight")
        return column(self._chooser, controls, self._frames, self._about, width_px=240)

    def _spread_role(self) -> None:
        star = self.sets[self.selected].star
        indices = [index for index, each in enumerate(self.sets) if star and each.star == star]
        self.set_role(indices, self.role_of(self.selected))

    def _method_row(self) -> Any:
        menu, setting = ipywidgets.Dropdown, self._setting
        tooltip = "Reject a mode whose systematic variance exceeds β times its random one"
        self._beta = control(
            ipywidgets.FloatLogSlider, "β", tooltip, 290, min=_LOG_BETA[0], max=_LOG_BETA[1]
        ).add_class("kp-beta")
        self._beta.step, self._beta.readout_format = 0.05, ".3g"
        self._bind(
            self._beta,
            lambda: float(np.clip(self.beta, *np.power(10, _LOG_BETA))),
            lambda beta: self.update(beta=float(f"{beta:.3g}")),
        )
        tooltip = "Take off the calibrators' mean, as the author's program does"
        fitted = "Companions", "How many to fit and subtract while weighting", 145
        self._options = {
            "poise": [
                self._beta,
                setting("centred", ipywidgets.Checkbox, "Subtract mean", tooltip, 120),
            ],
            "optimised": [setting("companions", menu, *fitted, options=range(MAX_COMPANIONS + 1))],
            "nearest": [
                setting("n_nearest", ipywidgets.IntText, "Sets", "How many to average", 105),
                setting("nearest_by", menu, "nearest by", "Or place", 150, options=("time", "sky")),
            ],
        }
        tooltip = "How far out companions are sought; 0: the usual field"
        return row(
            setting("method", menu, "Method", "Of `data`", 215, options=_labelled(METHOD_NAMES)),
            *(each for controls in self._options.values() for each in controls),
            self._bind(
                control(ipywidgets.FloatText, "Out to (mas)", tooltip, 160),
                lambda: self.max_sep_mas or 0,
                lambda mas: self.update(max_sep_mas=mas or None),
            ),
        )

    def _picture(self) -> Figure:
        return self._figure_so_far()

    def _is_new(self, part: str, *inputs: Any) -> bool:
        """Whether a part was last drawn from other inputs. Results compare by identity."""
        last, self._painted[part] = self._painted.get(part), inputs
        return last != inputs

    def _draw(self, changed: set[str]) -> None:
        with self._painting:
            if changed - {"comparison", "check", "pending"}:
                self._draw_choices()
            self._draw_results()

    def _draw_choices(self) -> None:
        sets, about = self.sets, self.data.meta["calibration"]
        if self._is_new("sets", sets):
            self._last_trials = {}
            self._chooser.options = [
                (f"{k + 1}: {s.star or s.name}", k) for k, s in enumerate(sets)
            ]
            self._beta.continuous_update = sets[0].n_kernel_phases <= _MOST_LIVE_MODES
        if self._is_new("night", sets, self.against, self.in_order):
            self._timeline.place(*timeline(sets, self.against, self.in_order))
        roles = [self.roles.get(each.name, each.role) for each in sets]
        entries = star_colours(sets, roles)
        colours = [colour for _, colour in entries]
        self._timeline.show(roles, colours)
        self._timeline.select(self.selected)
        keys = sorted(set(entries), key=lambda key: (key[1] != ORANGE, key[1] == GREY, key[0]))
        more = muted(f" and {len(keys) - _MOST_KEYS} more") * (len(keys) > _MOST_KEYS)
        self._key.value = legend_html(*zip(*keys[:_MOST_KEYS], strict=True)) + more
        self._restore_all.disabled = not self.roles
        for method, controls in self._options.items():
            for each in controls:
                show(each, method == self.method)
        if self._is_new("picture", sets[self.selected], self.picture):
            self._draw_set(sets[self.selected])

        targets, calibrators = (
            [k for k, role in enumerate(roles) if role == kind] for kind in ("target", "calibrator")
        )
        which = int(np.abs(np.subtract(targets, self.selected)).argmin())
        self._weights.show(calibrators, about["weights"][which], colours)
        self._weights_key.value = muted(f"The calibrators' weights for set {targets[which] + 1}.")
        self._phases_key.value = legend_html(
            [f"set {targets[which] + 1}", "±1σ", "best companion"], [BLUE, GREY, PINK]
        )
        # Kept for the thread, which must not read settings that are being changed.
        self._on_show = sets, self.data, which, self.method

    def _draw_set(self, image_set: Any) -> None:
        pictures = image_set.pictures
        self._about.value = set_html(image_set)
        show(self._frames, pictures is not None)
        if pictures is not None:
            self._pictures.max = len(pictures) - 1
            image = pictures[min(self.picture, len(pictures) - 1)].astype(float)
            self._image.value = png_of(np.sqrt(np.maximum(image, 0)), MAP_COLOURS, 0, 0.9)

    def _draw_results(self) -> None:
        (sets, data, which, method), trials, check = self._on_show, self.comparison, self.check
        fit = trials[method].fit if method in trials else None
        if self._is_new("phases", data, which, fit):
            self._phases.show(data, which, fit)
        poise = self._modes_data()
        if poise is not None and self._is_new("modes", poise):
            self._modes.show(poise)
            counts = poise.meta["calibration"]["counts"]
            rejected = f"{counts['n_rejected']} of {counts['n_kernel_phases']} rejected by POISE"
            self._modes_key.value = "<br>".join(
                [
                    legend_html(["random, s²", "systematic, δ²"], [GREY, BLUE]),
                    legend_html([f"δ² > βs²: {rejected}"], [ORANGE]),
                ]
            )
        for part in (self._modes.figure, self._modes_key):
            (part.remove_class if poise else part.add_class)("kp-stale")

        methods = list(dict.fromkeys([*COMPARED, method]))
        self._last_trials = {m: t for m, t in (self._last_trials | trials).items() if m in methods}
        if self._is_new("trials", trials, method):
            self._limits.show(self._last_trials, trials, method)
            self._table.value = comparison_html(methods, self._last_trials, trials, method)
        flagged = check.flagged if check else ()
        self._timeline.ring([k for k, each in enumerate(sets) if each.name in flagged])
        self._drop_suspects.disabled = not flagged
        self._verdict.value = check_html(self)
        self._suspicions.value = notes_html(check.notes if check else ())

"""The panel of `CalibratorSelector` that shows one image set, and changes its role."""

from typing import Any

import ipywidgets
import numpy as np

from kpwidgets.extraction.image_set import ImageSet, ImageSets
from kpwidgets.plots.common import MAP_COLOURS
from kpwidgets.widgets.charts import png_of
from kpwidgets.widgets.selector.tables import set_html
from kpwidgets.widgets.view import column, control, row, show

_DROPPED = "dropped"  # the menu's word for the role None


class SetPanel:
    """Menus for a set and its role, over a picture of its fringes.

    Parameters
    ----------
    selector : CalibratorSelector
        The widget whose settings the controls show and change.
    """

    def __init__(self, selector: Any) -> None:
        self._selector = selector
        self.image = ipywidgets.Image(format="png", width=180, height=180).add_class("kp-fringes")
        tooltip = "A few of its cleaned frames"
        self._slider = control(ipywidgets.IntSlider, "", tooltip, 36, orientation="vertical")
        self._slider.layout.height = "184px"
        self._slider.readout = False
        selector._bind(
            self._slider,
            lambda: min(selector.picture, self._slider.max),
            lambda index: selector.update(picture=index),
        )
        self.frames = ipywidgets.HBox([self.image, self._slider])
        self._menu = selector._bind(
            control(ipywidgets.Dropdown, "Set", "The set on show", 228),
            lambda: selector.selected,
            lambda index: selector.update(selected=index),
        )
        self.about = ipywidgets.HTML()
        self.box = column(self._menu, self._role_row(), self.frames, self.about, width_px=240)

    def _role_row(self) -> ipywidgets.Box:
        selector = self._selector
        roles = ("target", "calibrator", _DROPPED)
        menu = control(ipywidgets.Dropdown, "Role", "Of the set on show", 140, options=roles)
        selector._bind(
            menu.add_class("kp-role"),
            lambda: selector.role_of(selector.selected) or _DROPPED,
            lambda role: selector.set_role(selector.selected, None if role == _DROPPED else role),
        )
        tooltip = "Give all its star's sets this role"
        whole_star = selector._button("Whole star", tooltip, self._give_role_to_star)
        return row(menu, whole_star).add_class("kp-tight")

    def _give_role_to_star(self) -> None:
        selector = self._selector
        star = selector.sets[selector.selected].star
        indices = [index for index, each in enumerate(selector.sets) if star and each.star == star]
        selector.set_role(indices, selector.role_of(selector.selected))

    def offer(self, sets: ImageSets) -> None:
        """Fill the menu with a night's sets, numbered from 1."""
        self._menu.options = [
            (f"{index + 1}: {each.star or each.name}", index) for index, each in enumerate(sets)
        ]

    def show(self, image_set: ImageSet, picture_index: int) -> None:
        """Describe a set, and show one of its pictures, or its last if it has too few."""
        pictures = image_set.pictures
        self.about.value = set_html(image_set)
        show(self.frames, pictures is not None)
        if pictures is not None:
            last_index = len(pictures) - 1
            self._slider.max = last_index
            image = pictures[min(picture_index, last_index)].astype(float)
            stretched = np.sqrt(np.maximum(image, 0))  # brings out the faint fringes
            self.image.value = png_of(stretched, MAP_COLOURS, 0, 0.9)

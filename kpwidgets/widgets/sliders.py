"""Keep a slider in step with its setting, although the browser rounds and clips its value."""

from collections.abc import Iterator
from contextlib import contextmanager

import ipywidgets
import numpy as np
from numpy.typing import ArrayLike

# A slider rounds by up to half a step. This is a little more, to allow for floating-point error.
_ROUNDINGS_PER_STEP = 1.99


def is_within_step(control: ipywidgets.Widget, one: ArrayLike, other: ArrayLike) -> bool:
    """Whether a control is a slider, and two values differ by no more than its rounding."""
    if isinstance(control, ipywidgets.FloatLogSlider):  # its step is in the exponent
        with np.errstate(divide="ignore"):
            one, other = np.log(np.array([one, other])) / np.log(control.base)
    elif not isinstance(control, ipywidgets.FloatSlider | ipywidgets.FloatRangeSlider):
        return False
    return bool(np.abs(np.subtract(one, other)).max() <= control.step / _ROUNDINGS_PER_STEP)


@contextmanager
def in_one_message(slider: ipywidgets.Widget) -> Iterator[None]:
    """Send a slider's new ends and then its value, in one message and in that order.

    Otherwise the browser clips the value to the wrong ends, and reports that as the user's doing.
    """
    with slider.hold_sync():
        before = slider.min, slider.max, slider.step
        yield
        if before != (slider.min, slider.max, slider.step):
            slider.send_state(["min", "max", "step", "value"])

"""The text of `ContrastExplorer`: its legend, and the verdict on the test companion."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kpwidgets.fitting.companions import describe
from kpwidgets.limits.curve import ContrastCurve
from kpwidgets.phases.point_sources import PARAMETERS
from kpwidgets.plots.common import COLOURS
from kpwidgets.widgets.charts import legend_html
from kpwidgets.widgets.explorer.state import ExplorerState
from kpwidgets.widgets.view import muted


def curves_legend_html(curves: Sequence[ContrastCurve]) -> str:
    """Return each curve's label in its colour, and the companions subtracted from the first."""
    labels = [curve.label for curve in curves]
    colours = [COLOURS[index % len(COLOURS)] for index in range(len(curves))]
    lines = [legend_html(labels, colours)]
    for each in curves[0].subtracted:
        position = f"{each.sep_mas:.4g} mas, PA {each.pa_deg:.1f}°"
        lines.append(f"Subtracted: {position}, Δmag {each.dmag:.2f}")
    return "<br>".join(lines)


def readout_html(explorer: ExplorerState) -> str:
    """Return the test companion's significance and signal, and what the limits mean."""
    companion = explorer.test_companion
    rounded = {name: round(getattr(companion, name), 2) for name in PARAMETERS}
    rms_deg = np.sqrt(np.mean(explorer._test_signal_deg**2))
    curve = explorer.curve  # read once, since the thread may replace it
    return (
        f"Test companion ◆ at {describe(replace(companion, **rounded))}:<br>"
        f"<b>{explorer.test_sigma:.1f}σ</b>, {_verdict(explorer, curve)}, "
        f"with a signal of {rms_deg:.2g}° rms.<br>"
        f"{muted('Drag it on either plot.')}"
        f'<div class="kp-small">{muted(_meaning(explorer, curve))}</div>'
    )


def _verdict(explorer: ExplorerState, curve: ContrastCurve) -> str:
    """Say on which side of the limit the test companion lies."""
    if curve.method == "sigma":
        side = "above" if explorer.test_sigma >= explorer.sigma else "below"
        return f"{side} the threshold"
    # The other limits are no threshold on the signal-to-noise ratio, so read them from the map.
    companion = explorer.test_companion
    n_angles = len(curve.pa_deg)
    nearest_angle = round(companion.pa_deg / 360 * n_angles) % n_angles
    limit_dmag = np.interp(companion.sep_mas, curve.sep_mas, curve.dmag_map[:, nearest_angle])
    side = "brighter" if companion.dmag <= limit_dmag else "fainter"
    return f"{side} than the limit there"


def _meaning(explorer: ExplorerState, curve: ContrastCurve) -> str:
    """Say what the main curve stands for, and any overlay that stands for something else."""
    line = "the limit at a random" if curve.method == "injection" else "its median over"
    sentences = [
        "Limit until the injection is done:" if explorer.pending else "Limit:",
        curve.meaning,
        f"The line is {line} position angle, and the band its 16–84% spread.",
    ]
    for other in explorer.curves:
        if other.meaning != curve.meaning:
            sentences.append(f"{other.label}: {other.meaning}")
    return " ".join(sentences)

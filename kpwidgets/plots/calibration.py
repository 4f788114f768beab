"""Plots of image sets and of their calibration (section 4)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from kpwidgets.base.errors import InputError
from kpwidgets.calibration.check import CalibratorCheck
from kpwidgets.extraction.image_set import ImageSet
from kpwidgets.limits.signal_survival import Survival
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.plots.common import (
    BLUE,
    GREEN,
    GREY,
    OLIVE,
    ORANGE,
    PINK,
    axes_or_new,
    literal,
    title_for,
)

METHOD_NAMES = {
    "poise": "POISE",
    "optimised": "Optimised weights",
    "nearest": "Nearest neighbour",
    "none": "Uncalibrated",
}
METHOD_COLOURS = {"poise": BLUE, "optimised": ORANGE, "nearest": GREEN, "none": GREY}
# The attributes of a set that the vertical axis of a timeline can show, with their labels.
Y_AXIS_LABELS = {"airmass": "Airmass", "pa_deg": "Sky angle (°)", "n_frames": "Frames kept"}
STAR_COLOURS = (BLUE, GREEN, PINK, OLIVE)

_CROWDED_MODES = 200  # from this many modes on, the markers are small
_MOST_LEGEND_ENTRIES = 10  # a longer legend would hide the sets
_SHORT_TIMELINE_DAYS = 3  # a timeline shorter than this is labelled in hours


def _calibration_record(data: KernelPhases, key: str, remedy: str) -> dict[str, Any]:
    """Return what `calibrate` recorded in the data, which must include `key`."""
    record = getattr(data, "meta", {}).get("calibration", {})
    if key not in record:
        raise InputError(f"This data has no {key.split('_')[0]} values to plot. {remedy}")
    return record


def plot_modes(data: KernelPhases, ax: Axes | None = None) -> Axes:
    """Draw each POISE mode's systematic and random variance in one frame (section 4.3).

    A mode with no systematic variance has no point on the logarithmic axis.

    Parameters
    ----------
    data : KernelPhases
        The result of ``kpwidgets.calibrate(sets, "poise")``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If POISE did not calibrate the data.
    """
    remedy = 'Make it with kp.calibrate(sets, "poise").'
    record = _calibration_record(data, "systematic_variance_deg2", remedy)
    random_deg2 = np.array(record["random_variance_deg2"])
    systematic_deg2 = np.array(record["systematic_variance_deg2"])
    rejected = np.array(record["rejected"])
    beta = record["beta"]
    numbers = np.arange(1, len(random_deg2) + 1)

    ax = axes_or_new(ax)
    ax.plot(numbers, random_deg2, color=GREY, label="random, $s^2$")
    if beta not in (0, 1):  # at those values the threshold is off the axis, or on the line above
        label = rf"threshold, {beta:.3g}$\,s^2$"
        ax.plot(numbers, beta * random_deg2, "--", color=GREY, lw=1, label=label)

    is_crowded = len(numbers) >= _CROWDED_MODES
    kept = ~rejected & (systematic_deg2 > 0)
    ax.plot(
        numbers[kept],
        systematic_deg2[kept],
        "o",
        color=BLUE,
        markersize=3 if is_crowded else 5,
        label=r"systematic, $\delta^2$: kept",
    )
    ax.plot(
        numbers[rejected],
        systematic_deg2[rejected],
        "X",
        color=ORANGE,
        markersize=3 if is_crowded else 7,
        label=f"rejected ({rejected.sum()} of {len(rejected)})",
    )
    ax.set(yscale="log", xlabel="Mode", ylabel="Variance in one frame (deg²)")
    ax.set_title(literal(data.label))
    ax.legend(frameon=False, fontsize="small")
    return ax


def plot_weights(data: KernelPhases, ax: Axes | None = None) -> Axes:
    """Draw each calibrator set's weight: a bar for the mean, and a dot for each target set.

    Parameters
    ----------
    data : KernelPhases
        The result of `kpwidgets.calibrate`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If the data holds no record of the weights.
    """
    record = _calibration_record(data, "weights", "Make it with kp.calibrate(sets).")
    ax = axes_or_new(ax)
    weights = np.array(record["weights"], dtype=float)  # a row for each target set
    numbers = np.arange(1, weights.shape[1] + 1)
    ax.bar(numbers, weights.mean(axis=0), color=BLUE, alpha=0.6, label="mean")
    target_sets_differ = np.ptp(weights, axis=0).any()
    if target_sets_differ:
        all_numbers = np.tile(numbers, len(weights))
        ax.plot(all_numbers, weights.ravel(), ".", color=ORANGE, ms=4, label="each target set")
        ax.legend(frameon=False, fontsize="small")
    ax.axhline(0, color=GREY, lw=0.8)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    title = f"{data.label}, {METHOD_NAMES[record['method']]}"
    ax.set(xlabel="Calibrator set", ylabel="Weight", title=literal(title))
    return ax


def plot_image_set(image_set: ImageSet, ax: Axes | None = None) -> Axes:
    """Draw a set's uncalibrated phases, with the scatter of its frames.

    Parameters
    ----------
    image_set : ImageSet
        One of the sets that `kpwidgets.extract` returns.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax = axes_or_new(ax)
    mean_deg = np.degrees(image_set.mean_rad)
    scatter_deg = np.degrees(image_set.values_rad.std(axis=0))
    ax.errorbar(np.arange(len(mean_deg)), mean_deg, scatter_deg, fmt=".", color=BLUE, lw=0.7)
    ax.axhline(0, color=GREY, lw=0.8)
    ax.set(
        xlabel="Triangle" if image_set.wraps else "Kernel phase",
        ylabel="Uncalibrated phase (°)",
        title=title_for(image_set.name, image_set.simulated),
    )
    return ax


def timeline(
    sets: Sequence[ImageSet], against: str = "auto", in_order: bool = False
) -> tuple[np.ndarray, np.ndarray, str, str]:
    """Return where each set lies in a plot of the night.

    Parameters
    ----------
    sets : sequence of ImageSet
        The sets. Their order stands in for their times if those are unknown.
    against : str, default "auto"
        The key of `Y_AXIS_LABELS` to show on the vertical axis. If a set lacks that value, we
        take the first of `Y_AXIS_LABELS` that every set has.
    in_order : bool, default False
        Whether to space the sets evenly, in order of time.

    Returns
    -------
    x, y : ndarray, shape (n_sets,)
        Each set's position.
    x_label, y_label : str
        The labels of the two axes.
    """
    x, x_label = _time_axis(np.array([each.mjd for each in sets]), in_order)
    heights = {
        name: np.array([getattr(each, name) for each in sets], float) for name in Y_AXIS_LABELS
    }
    # Unwrap the sky angle, so that it does not jump as it passes 360°.
    by_time = np.argsort(x)
    heights["pa_deg"][by_time] = np.unwrap(heights["pa_deg"][by_time], period=360)
    known = [name for name, values in heights.items() if np.isfinite(values).all()]
    shown = against if against in known else known[0]
    return x, heights[shown], x_label, Y_AXIS_LABELS[shown]


def _time_axis(mjd: np.ndarray, in_order: bool) -> tuple[np.ndarray, str]:
    """Return each set's position along the time axis, and the label of that axis."""
    if not np.isfinite(mjd).all() or not np.ptp(mjd):
        return np.arange(1.0, len(mjd) + 1), "Set, in order"
    if in_order:
        ranks = mjd.argsort(kind="stable").argsort()
        return ranks + 1.0, "In order of time"
    elapsed_days = mjd - mjd.min()
    if np.ptp(mjd) < _SHORT_TIMELINE_DAYS:
        return elapsed_days * 24, f"Hours from MJD {mjd.min():.3f}"
    return elapsed_days, f"Days from MJD {mjd.min():.3f}"


def star_colours(sets: Sequence[ImageSet], roles: Sequence[str | None]) -> list[tuple[str, str]]:
    """Return each set's entry in a legend, and its colour.

    Parameters
    ----------
    sets : sequence of ImageSet
        The sets.
    roles : sequence of str or None
        The role given to each set: "target", "calibrator", or None if it is dropped.

    Returns
    -------
    list of (str, str)
        The label and colour of each set. A calibrator star keeps its colour when others change
        their roles.
    """
    calibrators_first = sorted(sets, key=lambda each: each.role)
    stars = list(dict.fromkeys(each.star for each in calibrators_first))
    entries = []
    for each, role in zip(sets, roles, strict=True):
        if role == "calibrator":
            colour = STAR_COLOURS[stars.index(each.star) % len(STAR_COLOURS)]
            entries.append((each.star or "calibrator", colour))
        elif role:
            entries.append(("target", ORANGE))
        else:
            entries.append(("dropped", GREY))
    return entries


def plot_sets(
    sets: Sequence[ImageSet],
    ax: Axes | None = None,
    *,
    roles: Mapping[str, str | None] | None = None,
    against: str = "auto",
    in_order: bool = False,
) -> Axes:
    """Draw the sets of a night against time, coloured by their star and role.

    Parameters
    ----------
    sets : sequence of ImageSet
        The result of `kpwidgets.extract`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.
    roles : dict, optional
        New roles for some sets, by name, as in `kpwidgets.calibrate`: "target", "calibrator", or
        None to drop a set. By default each set has its own role.
    against : {"auto", "airmass", "pa_deg", "n_frames"}, default "auto"
        What the vertical axis shows. With "auto", or if a set lacks that value, it shows the first
        of the other three that every set has.
    in_order : bool, default False
        Whether to space the sets evenly, in order of time.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax = axes_or_new(ax)
    x, y, x_label, y_label = timeline(sets, against, in_order)
    new_roles = roles or {}
    entries = star_colours(sets, [new_roles.get(each.name, each.role) for each in sets])
    markers = {ORANGE: "D", GREY: "x"}  # the target's sets and the dropped ones
    for label, colour in dict.fromkeys(entries):
        chosen = np.array([entry == (label, colour) for entry in entries])
        marker = markers.get(colour, "o")
        # Without the space, a leading underscore would hide the name from the legend.
        ax.plot(x[chosen], y[chosen], marker, color=colour, label=f" {literal(label)}")
    title = title_for("Image sets", any(each.simulated for each in sets))
    ax.set(xlabel=x_label, ylabel=y_label, title=title)
    if len(set(entries)) <= _MOST_LEGEND_ENTRIES:
        ax.legend(frameon=False, fontsize="small")
    return ax


def plot_survival(survival: Survival, ax: Axes | None = None) -> Axes:
    """Draw a calibration's throughput: the percentage of each injected signal that it retains.

    Call it again with the same `ax` to compare methods.

    Parameters
    ----------
    survival : Survival
        The result of `kpwidgets.signal_survival`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax = axes_or_new(ax)
    sep_mas = [companion.sep_mas for companion in survival.injected]
    colour = METHOD_COLOURS[survival.method]
    label = f"{METHOD_NAMES[survival.method]}: {survival.fraction:.0%}"
    ax.plot(sep_mas, 100 * survival.fractions, "o", color=colour, label=label)
    ax.axhline(100, color=GREY, lw=0.8)
    ax.update_datalim([(sep_mas[0], 0)])  # so that the axis reaches 0%
    ax.set(xlabel="Separation (mas)", ylabel="Retained signal (%)", title=literal(survival.label))
    ax.legend(frameon=False)
    return ax


def plot_calibrator_check(check: CalibratorCheck, ax: Axes | None = None) -> Axes:
    """Draw each calibrator set's reduced χ² against the median one, coloured by its flag.

    Parameters
    ----------
    check : CalibratorCheck
        The result of `kpwidgets.check_calibrators`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax = axes_or_new(ax)
    for flag, colour in (("", BLUE), ("outlier", ORANGE), ("companion", PINK)):
        numbers = []
        chi2_reduced = []
        for number, verdict in enumerate(check.verdicts, start=1):
            if verdict.flag == flag:
                numbers.append(number)
                chi2_reduced.append(verdict.chi2_reduced)
        if numbers:
            ax.bar(numbers, chi2_reduced, color=colour, label=flag or "passed")
    ax.axhline(1, color=GREY, lw=0.8)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    title = title_for("Calibrators", check.simulated)
    ax.set(xlabel="Calibrator set", ylabel="Reduced χ² against the median", title=title)
    ax.legend(frameon=False)
    return ax

"""Plots of image sets and of their calibration (section 4)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from kpwidgets.base.errors import InputError
from kpwidgets.calibration.check import CalibratorCheck
from kpwidgets.extraction.image_set import ImageSet
from kpwidgets.limits.signal_survival import Survival
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.plots.common import BLUE, GREEN, GREY, OLIVE, ORANGE, PINK, axes_or_new, literal

METHOD_NAMES = {
    "poise": "POISE",
    "optimised": "Optimised weights",
    "nearest": "Nearest neighbour",
    "none": "Uncalibrated",
}
METHOD_COLOURS = {"poise": BLUE, "optimised": ORANGE, "nearest": GREEN, "none": GREY}
HEIGHTS = {"airmass": "Airmass", "pa_deg": "Sky angle (°)", "n_frames": "Frames kept"}
STAR_COLOURS = (BLUE, GREEN, PINK, OLIVE)


def _about(data: KernelPhases, key: str, remedy: str) -> dict[str, Any]:
    about = getattr(data, "meta", {}).get("calibration", {})
    if key not in about:
        raise InputError(f"This data has no {key.split('_')[0]} values to plot. {remedy}")
    return about


def plot_modes(data: KernelPhases, ax: Axes | None = None) -> Axes:
    """Draw each POISE mode's systematic and random variance in one frame (section 4.3).

    A mode with no systematic variance has no point on the logarithmic axis.
    """
    about = _about(data, "systematic_variance_deg2", 'Make it with kp.calibrate(sets, "poise").')
    ax = axes_or_new(ax)
    random, systematic = (np.array(about[f"{k}_variance_deg2"]) for k in ("random", "systematic"))
    numbers, rejected = np.arange(1, len(random) + 1), np.array(about["rejected"])
    ax.plot(numbers, random, color=GREY, label="random, $s^2$")
    if about["beta"] not in (0, 1):
        label = rf"threshold, {about['beta']:.3g}$\,s^2$"
        ax.plot(numbers, about["beta"] * random, "--", color=GREY, lw=1, label=label)
    for chosen, style, colour, label in (
        (~rejected & (systematic > 0), "o", BLUE, r"systematic, $\delta^2$: kept"),
        (rejected, "X", ORANGE, f"rejected ({rejected.sum()} of {len(rejected)})"),
    ):
        size = (7 if style == "X" else 5) if len(random) < 200 else 3
        ax.plot(numbers[chosen], systematic[chosen], style, color=colour, ms=size, label=label)
    ax.set(yscale="log", xlabel="Mode", ylabel="Variance in one frame (deg²)")
    ax.set_title(literal(data.label))
    ax.legend(frameon=False, fontsize="small")
    return ax


def plot_weights(data: KernelPhases, ax: Axes | None = None) -> Axes:
    """Draw each calibrator set's weight: a bar for the mean, and a dot for each target set."""
    about = _about(data, "weights", "Make it with kp.calibrate(sets).")
    ax = axes_or_new(ax)
    weights = np.array(about["weights"], dtype=float)
    numbers = np.arange(1, weights.shape[1] + 1)
    ax.bar(numbers, weights.mean(axis=0), color=BLUE, alpha=0.6, label="mean")
    if np.ptp(weights, axis=0).any():
        dots = np.tile(numbers, len(weights)), weights.ravel()
        ax.plot(*dots, ".", color=ORANGE, ms=4, label="each target set")
        ax.legend(frameon=False, fontsize="small")
    ax.axhline(0, color=GREY, lw=0.8)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    title = f"{data.label}, {METHOD_NAMES[about['method']]}"
    ax.set(xlabel="Calibrator set", ylabel="Weight", title=literal(title))
    return ax


def plot_image_set(image_set: ImageSet, ax: Axes | None = None) -> Axes:
    """Draw a set's uncalibrated phases, with the scatter of its frames."""
    ax = axes_or_new(ax)
    mean_deg, scatter_deg = np.degrees([image_set.mean_rad, image_set.values_rad.std(axis=0)])
    ax.errorbar(np.arange(len(mean_deg)), mean_deg, scatter_deg, fmt=".", color=BLUE, lw=0.7)
    ax.axhline(0, color=GREY, lw=0.8)
    ax.set(
        xlabel="Triangle" if image_set.wraps else "Kernel phase",
        ylabel="Uncalibrated phase (°)",
        title=literal(image_set.name + " (simulated)" * image_set.simulated),
    )
    return ax


def timeline(
    sets: Sequence[ImageSet], against: str = "auto", in_order: bool = False
) -> tuple[Any, Any, str, str]:
    """Return each set's place along a night and up it, and the labels of those two axes.

    The order of the sets stands in for unknown times, and `in_order` spaces them evenly. The height
    is `against` if every set has one, and otherwise the first of `HEIGHTS` that they do have.
    """
    mjd = np.array([each.mjd for each in sets])
    along, label = np.arange(1.0, len(sets) + 1), "Set, in order"
    if np.isfinite(mjd).all() and np.ptp(mjd) and in_order:
        along, label = mjd.argsort(kind="stable").argsort() + 1.0, "In order of time"
    elif np.isfinite(mjd).all() and np.ptp(mjd):
        unit, per_day = ("Hours", 24) if np.ptp(mjd) < 3 else ("Days", 1)
        along, label = (mjd - mjd.min()) * per_day, f"{unit} from MJD {mjd.min():.3f}"
    heights = {name: np.array([getattr(each, name) for each in sets], float) for name in HEIGHTS}
    heights["pa_deg"][np.argsort(along)] = np.unwrap(
        heights["pa_deg"][np.argsort(along)], period=360
    )
    known = [name for name, values in heights.items() if np.isfinite(values).all()]
    name = against if against in known else known[0]
    return along, heights[name], label, HEIGHTS[name]


def star_colours(sets: Sequence[ImageSet], roles: Sequence[str | None]) -> list[tuple[str, str]]:
    """Return each set's entry in a legend, and its colour. A star keeps its colour."""
    stars = list(dict.fromkeys(each.star for each in sorted(sets, key=lambda s: s.role)))
    return [
        (each.star or "calibrator", STAR_COLOURS[stars.index(each.star) % len(STAR_COLOURS)])
        if role == "calibrator"
        else ("target", ORANGE)
        if role
        else ("dropped", GREY)
        for each, role in zip(sets, roles, strict=True)
    ]


def plot_sets(
    sets: Sequence[ImageSet],
    ax: Axes | None = None,
    *,
    roles: Any = None,
    against: str = "auto",
    in_order: bool = False,
) -> Axes:
    """Draw the sets in time, `against` "airmass" or "pa_deg". `roles` is as in `calibrate`."""
    ax = axes_or_new(ax)
    along, height, x_label, y_label = timeline(sets, against, in_order)
    entries = star_colours(sets, [(roles or {}).get(each.name, each.role) for each in sets])
    for entry in dict.fromkeys(entries):
        chosen = np.array([other == entry for other in entries])
        marker = {ORANGE: "D", GREY: "x"}.get(entry[1], "o")
        ax.plot(along[chosen], height[chosen], marker, c=entry[1], label=f" {literal(entry[0])}")
    title = "Image sets" + " (simulated)" * any(each.simulated for each in sets)
    ax.set(xlabel=x_label, ylabel=y_label, title=title)
    if len(set(entries)) <= 10:
        ax.legend(frameon=False, fontsize="small")
    return ax


def plot_survival(survival: Survival, ax: Axes | None = None) -> Axes:
    """Draw the share of each injected signal that is left. Call again with `ax` to overlay."""
    ax = axes_or_new(ax)
    sep_mas = [companion.sep_mas for companion in survival.injected]
    colour = METHOD_COLOURS[survival.method]
    label = f"{METHOD_NAMES[survival.method]}: {survival.fraction:.0%}"
    ax.plot(sep_mas, 100 * survival.fractions, "o", color=colour, label=label)
    ax.axhline(100, color=GREY, lw=0.8)
    ax.update_datalim([(sep_mas[0], 0)])
    ax.set(xlabel="Separation (mas)", ylabel="Surviving signal (%)", title=literal(survival.label))
    ax.legend(frameon=False)
    return ax


def plot_calibrator_check(check: CalibratorCheck, ax: Axes | None = None) -> Axes:
    """Draw each calibrator set's reduced χ² against the median one, coloured by its flag."""
    ax = axes_or_new(ax)
    for flag, colour in (("", BLUE), ("outlier", ORANGE), ("companion", PINK)):
        chi2 = {n: v.chi2_reduced for n, v in enumerate(check.verdicts, 1) if v.flag == flag}
        if chi2:
            ax.bar(list(chi2), list(chi2.values()), color=colour, label=flag or "passed")
    ax.axhline(1, color=GREY, lw=0.8)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    title = "Calibrators" + " (simulated)" * check.simulated
    ax.set(xlabel="Calibrator set", ylabel="Reduced χ² against the median", title=title)
    ax.legend(frameon=False)
    return ax

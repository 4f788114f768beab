"""Hand a data set of uncalibrated kernel phases to the calibrations, frame by frame."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from kpwidgets.extraction.imported_phases import ImportedPhases
from kpwidgets.io.kpfits.series import usable_values
from kpwidgets.io.selection import Selection
from kpwidgets.phases.averaging import SAME_ANGLE_DEG, Series, with_scatter


def kernel_runs(series: Series, role: str) -> Iterator[ImportedPhases]:
    """Split a data set into runs: the frames of one star at one sky angle.

    Parameters
    ----------
    series : Series
        The data set.
    role : {"target", "calibrator"}
        A calibrator gives one run, whatever its sky angles.

    Yields
    ------
    ImportedPhases
        Each run, with no name yet, and with its channels in order of wavelength.
    """
    usable = usable_values(series, Selection(), Counter())
    with_data = np.flatnonzero(usable.any(axis=(1, 2)))
    if not len(with_data):
        return
    groups = series.by_angle(with_data)
    notes = list(series.notes)
    if role == "calibrator" and len(groups) > 1:
        # The instrument's phases stay with the detector, so the sky's rotation does not matter.
        groups = [with_data]
        notes.append(
            f"As a calibrator it is one set, though the sky rotates by over {SAME_ANGLE_DEG}° "
            "during it. To fit it, extract it again as a target."
        )
    if len(groups) == 1:  # so that the frames left out are counted
        groups = [np.arange(len(usable))]

    # A run of one frame has no scatter of its own, so it takes that of the whole data set.
    stated_rad2 = series.stated_rad2
    states_errors = stated_rad2 is not None
    has_lone_frame = len(with_data) == 1 or any(len(group) == 1 for group in groups)
    if has_lone_frame and not states_errors:
        stated_rad2 = with_scatter(series, usable).stated_rad2

    order = np.argsort(series.wavelength_um, kind="stable")
    values_rad = np.where(usable, series.values_rad, np.nan)[:, order]
    for group in groups:
        frames = np.intersect1d(group, with_data)
        covariance_rad2 = None
        if stated_rad2 is not None and (states_errors or len(group) == 1):
            most_complete = frames[usable[frames].sum(axis=(1, 2)).argmax()]
            covariance_rad2 = _as_matrices(stated_rad2[most_complete][order])
        pa_deg = float(series.pa_deg[frames].mean())
        yield ImportedPhases(
            name="",
            values_rad=values_rad[group],
            stated_rad2=covariance_rad2,
            wavelength_um=series.wavelength_um[order],
            bandwidth_um=series.bandwidth_um[order],
            uv_m=series.on_sky_m(pa_deg),
            operator=series.kernel,
            shape_m=series.uv_m,
            notes=tuple(notes),
            about={
                "pa_deg": pa_deg % 360,
                "mjd": float(series.mjd[frames].mean()),
                "dimming": series.dimming,
            },
        )


def _as_matrices(stated_rad2: np.ndarray) -> np.ndarray:
    """Return a covariance for each channel of one frame, from its covariances or its variances."""
    if stated_rad2.ndim == 3:
        return stated_rad2
    return np.nan_to_num(stated_rad2)[..., None] * np.eye(stated_rad2.shape[1])

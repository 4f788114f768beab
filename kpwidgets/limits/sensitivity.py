"""The error of a companion's flux at each position, and the limits that follow (section 3.1)."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import chdtri, ndtr

from kpwidgets.base.errors import check_number, check_positive
from kpwidgets.base.sky import dmag_of, offsets_mas
from kpwidgets.fitting.companions import error_scale_for, scaling_note
from kpwidgets.fitting.detection_map import scan
from kpwidgets.fitting.false_alarm import (
    FalseAlarm,
    is_detection,
)
from kpwidgets.fitting.least_squares import refine
from kpwidgets.fitting.search import promising_peaks
from kpwidgets.fitting.search_range import SearchRange
from kpwidgets.limits.curve import ContrastCurve
from kpwidgets.phases.kernel_phases import KernelPhases, check_data
from kpwidgets.phases.point_sources import (
    Companion,
    Scene,
    as_companions,
    as_parameters,
    fringes,
    model_phases,
)
from kpwidgets.phases.whitening import column_dot

LINEAR_DMAG = 2.0
_LINEAR_FLUX_RATIO = 1e-3


class Sensitivity:
    """All that a contrast curve needs apart from its threshold, so that a slider is cheap."""

    def __init__(
        self,
        data: KernelPhases,
        field: SearchRange,
        subtract: Any = None,
        scale_errors: bool = True,
    ) -> None:
        self.data, self.field = data, field
        self.subtracted = as_companions(subtract)
        self.scene = Scene(check_data(data), as_parameters(self.subtracted))
        self.notes: list[str] = []
        self.error_scale = self._noise_level()
        if not scale_errors:
            self.error_scale = 1.0
        elif self.error_scale > 1:
            self.notes.append(scaling_note(self.error_scale))

        self.sep_mas, self.pa_deg = polar_grid(field)
        self.offsets = offsets_mas(self.sep_mas[:, None], self.pa_deg)

    @cached_property
    def flux_error(self) -> np.ndarray:
        """σ_c on the map, for the errors as given."""
        if len(self.scene.known):
            return flux_errors(self.scene, self.field, self.offsets)
        # With no other companion it is the same on the far side of the star.
        near_side = self.offsets[:, : len(self.pa_deg) // 2]
        return np.tile(flux_errors(self.scene, self.field, near_side), 2)

    def _noise_level(self) -> float:
        """Scale as the subtracted fit did or, with none, as a blind fit would if it detects."""
        scene, white = self.scene, self.scene.white
        chi2, n_free = scene.chi2, white.n_data - scene.known.size
        scanned = self.scanned = scan(scene, self.field)
        starts = [np.vstack([scene.known, peak]) for peak in promising_peaks(scanned, 24)]
        models, chi2_with = refine(white, np.array(starts), self.field)
        self.false_alarms = FalseAlarm(scene, self.field, scanned)
        log_p = self.false_alarms.log_probability(chi2, chi2_with[0])
        if is_detection(np.exp(log_p)) and chi2 - chi2_with[0] > 9:
            if not self.subtracted:
                chi2, n_free = chi2_with[0], n_free - 3
            advice = (
                "If it is real, fit one more companion and subtract that too."
                if self.subtracted
                else "Fit it and subtract it."
            )
            self.notes.append(
                f"A clear companion, or an error that looks like one, is left in the data at Δmag "
                f"{models[0, -1, 2]:.1f}. These limits do not rule it out. {advice}"
            )
        return error_scale_for(chi2, n_free)

    def curve_from(
        self, flux_ratios: np.ndarray, sigma: float, meaning: str, *notes: str, **more: Any
    ) -> ContrastCurve:
        return ContrastCurve(
            self.data.label,
            self.data.simulated,
            self.sep_mas,
            self.pa_deg,
            dmag_of(np.minimum(flux_ratios, 1)),
            sigma,
            meaning,
            self.error_scale,
            self.subtracted,
            self.field.resolution_mas,
            (*self.notes, *notes),
            **more,
        )

    def curve(self, sigma: float) -> ContrastCurve:
        """Return `sigma` times the error of the flux ratio."""
        sigma = check_positive("sigma", sigma)
        flux_ratios = sigma * self.error_scale * self.flux_error
        only_a_guide = (
            f"Most limits are brighter than Δmag {LINEAR_DMAG:g}, where σ_c, which assumes a "
            "faint companion, is only a guide."
        )
        notes = [only_a_guide] * bool(dmag_of(np.median(flux_ratios)) < LINEAR_DMAG)
        meaning = f"{sigma:g} times the error of the flux ratio at one given position."
        return self.curve_from(flux_ratios, sigma, meaning, *notes)

    def ratio_curve(self, sigma: float) -> ContrastCurve:
        """Return the companion whose model the ratio of χ² rejects at `sigma`."""
        flux_ratios = ratio_limits(self.scene, self.offsets, sigma, self.field.precision)
        meaning = (
            f"A companion this bright, at one given position, fits worse than none by {sigma:g}σ "
            "in the ratio of χ² (Absil et al. 2011)."
        )
        return self.curve_from(flux_ratios, float(sigma), meaning, method="ratio")

    def signal_of(self, companion: Companion) -> tuple[np.ndarray, float]:
        """Return what a test companion would add to each observable in degrees, and its S/N."""
        white, known = self.scene.white, self.scene.known
        both = np.vstack([known, as_parameters(companion)])
        added_rad = model_phases(white, both[None]) - model_phases(white, known[None])
        observables_rad = white.observables(added_rad)
        signal_to_noise = np.linalg.norm(white.whiten(observables_rad)) / self.error_scale
        signal_rad = np.concatenate([part.ravel() for part in observables_rad])
        return np.degrees(signal_rad), float(signal_to_noise)


def flux_errors(scene: Scene, field: SearchRange, offsets: np.ndarray) -> np.ndarray:
    """Return the paper's σ_c, the error of a faint source's flux ratio, at `offsets` (..., 2)."""
    flat = offsets.reshape(-1, 2).astype(field.precision)
    power = np.empty(len(flat))
    for chunk in scene.white.chunks(len(flat)):
        signals = scene.signals(flat[chunk])
        power[chunk] = column_dot(signals, signals)
    return 1 / np.sqrt(power + 1e-60).reshape(offsets.shape[:-1])


def ratio_limits(
    scene: Scene, offsets: np.ndarray, sigma: float, precision: type = np.float32
) -> np.ndarray:
    """Return the flux ratios, at `offsets` (..., 2), that the ratio of χ² rejects; 1 if none.

    The errors are rescaled so that the scene without the companion has a reduced χ² of 1. The
    limit is where χ² with it, for as many degrees of freedom, is as unlikely as `sigma`.
    """
    white, n_free = scene.white, max(scene.white.n_data - scene.known.size, 1)
    chance = 2 * ndtr(-check_number("sigma", sigma, 1, 37))
    # Predicted data has no noise of its own to compare with, so take what is expected.
    level = scene.chi2 / n_free if scene.chi2 > 1e-6 * n_free else 1.0
    rise = level * (chdtri(n_free, chance) - n_free)
    flat: np.ndarray = offsets.reshape(-1, 2).astype(precision)
    residuals = scene.residuals.astype(flat.dtype)

    def solve(signals: np.ndarray) -> np.ndarray:
        overlap, power = residuals @ signals, column_dot(signals, signals) + 1e-30
        return np.minimum((overlap + np.sqrt(overlap**2 + power * rise)) / power, 1)

    flux_ratios = np.empty(len(flat), flat.dtype)
    for chunk in white.chunks(len(flat)):
        found = solve(scene.signals(flat[chunk]))
        going = np.flatnonzero(found > _LINEAR_FLUX_RATIO)
        for _ in range(20):  # solve again with the exact signal per unit flux at that brightness
            if not len(going):
                break
            before = found[going]
            phases_rad = scene.phases_with(fringes(white, flat[chunk][going]), before)
            found[going] = solve((residuals[:, None] - white.residuals(phases_rad)) / before)
            going = going[np.abs(found[going] - before) > 3e-4]
        flux_ratios[chunk] = found
    return flux_ratios.reshape(offsets.shape[:-1]).astype(float)


def polar_grid(search_range: SearchRange, coarse: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Return the separations and position angles of a contrast map.

    There is an even number of angles, so the second half lies opposite the first. `coarse` halves
    it, for a map that must follow a dragged hole.
    """
    resolutions = search_range.max_sep_mas / search_range.resolution_mas
    n_rings = int(np.clip(6 * resolutions, 50, 300))
    if coarse:
        n_spokes = 2 * int(np.clip(6 * resolutions, 36, 180))
    else:
        n_spokes = 2 * int(np.clip(12 * resolutions, 36, 360))
    sep_mas = np.linspace(search_range.min_sep_mas, search_range.max_sep_mas, n_rings)
    return sep_mas, np.arange(n_spokes) * 360 / n_spokes

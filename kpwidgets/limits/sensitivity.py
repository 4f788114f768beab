"""The error of a companion's flux at each position, and the limits that follow (section 3.1)."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from kpwidgets.base.errors import check_positive
from kpwidgets.base.sky import dmag_of, offsets_mas
from kpwidgets.fitting.detection_map import Scan, scan
from kpwidgets.fitting.errors.map_scatter import scale_from_map
from kpwidgets.fitting.errors.scaling import Residuals, ScaledErrors, scaling_note
from kpwidgets.fitting.errors.verdict import is_detection, objection_to
from kpwidgets.fitting.false_alarm import FalseAlarm, typical_signals
from kpwidgets.fitting.joint_search import add_sources
from kpwidgets.fitting.least_squares import refine
from kpwidgets.fitting.search import promising_peaks
from kpwidgets.fitting.search_range import SearchRange
from kpwidgets.fitting.stars.hosted_fit import fit_host
from kpwidgets.limits.chi2_ratio import ratio_limits
from kpwidgets.limits.curve import ContrastCurve
from kpwidgets.phases.amplitudes.holding import looks_resolved
from kpwidgets.phases.binning import binned
from kpwidgets.phases.kernel_phases import KernelPhases, check_data
from kpwidgets.phases.point_sources import (
    Background,
    Companion,
    ModelLike,
    as_parameters,
    model_phases,
)
from kpwidgets.phases.whitening import Whitened, column_dot
from kpwidgets.scenes.scene import Scene, as_scene

# σ_c takes the phases as proportional to the flux ratio, which fails for a companion this bright.
LINEAR_DMAG = 2.0

# A companion that is left beside the known ones is sought among this many peaks of the map.
_N_PEAKS_TRIED = 24

# The map's rings and pairs of opposite spokes: so many for each λ/B of its radius, within bounds.
_RINGS_PER_RESOLUTION = 6
_N_RINGS_BOUNDS = (50, 300)
_SPOKE_PAIRS_PER_RESOLUTION = 12
_LEAST_SPOKE_PAIRS = 36
_MOST_SPOKE_PAIRS = 360
_TINY = 1e-60  # keeps σ_c finite where a companion has no signal


class Sensitivity:
    """All that a contrast curve needs apart from its threshold, so that a slider is cheap.

    Parameters
    ----------
    data : KernelPhases
        The calibrated phases.
    search_range : SearchRange
        The separations to cover.
    subtract : Scene, component, sequence of components or fit, optional
        What is known to be there.
    scale_errors : bool
        Whether to scale the errors up to what the residuals show.

    Attributes
    ----------
    sep_mas, pa_deg, offsets : ndarray
        The axes of the map, and its positions in mas, shape (n_rings, n_spokes, 2).
    background : Background
        The data with its variance components reweighted, and what is known to be there.
    scene : Scene
        What was subtracted, and `subtracted` holds its companions.
    error_scale : float
        The factor on its errors, which is that on the stated ones for a typical position.
    ring_scale : ndarray, shape (n_rings,)
        A further factor at each separation, where a full pupil's map scatters more than that.
    """

    def __init__(
        self,
        data: KernelPhases,
        search_range: SearchRange,
        subtract: ModelLike = None,
        scale_errors: bool = True,
    ) -> None:
        self.data = data
        self.search_range = search_range
        self.scene = as_scene(subtract)
        self.subtracted = self.scene.companions
        self.sep_mas, self.pa_deg = polar_grid(search_range)
        self.offsets = offsets_mas(self.sep_mas[:, None], self.pa_deg)
        self.notes: list[str] = []

        known = as_parameters(self.subtracted)
        if check_data(data).has_amplitudes or not self.scene._is_points:
            host = fit_host(data, search_range, None if self.scene == Scene() else subtract)
            stated = host.model.as_host(host.white.reweighted(None))
            known = known[:0]  # they are in the host
        else:
            stated = binned(check_data(data), search_range.max_sep_mas)
            self.notes += _resolved_notes(data)
        weighted, with_one_more, log_false_alarm = self._search(stated, known)
        # Scale the errors as the subtracted fit did or, with none, as a blind fit would.
        model = known
        if is_detection(np.exp(log_false_alarm)) and not objection_to(
            data, stated, known, with_one_more
        ):
            self.notes.append(self._leftover_note(dmag=with_one_more[-1, 2]))
            if self.scene == Scene():
                model = with_one_more

        errors = ScaledErrors(stated, 1.0)
        self.ring_scale = np.ones(len(self.sep_mas))
        if scale_errors:
            fitted = Residuals.of_sources(weighted, model)
            signals = typical_signals(Background(weighted), search_range)
            errors = fitted.errors_with_best_weights(signals)
            self.ring_scale = scale_from_map(errors, model, self.sep_mas)
            if errors.error_scale > 1:
                self.notes.append(scaling_note(errors.error_scale, fitted.chi2_reduced))
        self.error_scale = errors.error_scale
        self.background = Background(errors.white, known)

    def _search(self, stated: Whitened, known: np.ndarray) -> tuple[Whitened, np.ndarray, float]:
        """Seek one more companion. Return the weighted data, the model and its log false alarm."""
        if not len(known):
            (step,) = add_sources(stated, self.search_range, n_sources=1, start=None)
            return step.white, step.minima.models[0], step.log_false_alarm
        # The known companions may lie outside the range of the limits, and must stay there.
        reach = replace(
            self.search_range,
            min_sep_mas=min(self.search_range.min_sep_mas, known[:, 0].min()),
            max_sep_mas=max(self.search_range.max_sep_mas, known[:, 0].max()),
        )
        white = Residuals.of_sources(stated, known).best_weights()
        if white is not stated:  # other weights move the known sources, which is no new companion
            known = refine(white, known[None], reach)[0][0]
        background = Background(white, known)
        scanned = scan(background, self.search_range)
        peaks = promising_peaks(scanned, _N_PEAKS_TRIED)
        starts = np.array([np.vstack([known, peak]) for peak in peaks])
        models, _ = refine(white, starts, reach)  # the best first
        return (
            white,
            models[0],
            FalseAlarm(background, self.search_range, scanned).of_model(models[0]),
        )

    @cached_property
    def scanned(self) -> Scan:
        """The map of one more companion in the `background`."""
        return scan(self.background, self.search_range)

    @cached_property
    def false_alarms(self) -> FalseAlarm:
        """The statistics of that map's peaks."""
        return FalseAlarm(self.background, self.search_range, self.scanned)

    def _leftover_note(self, dmag: float) -> str:
        advice = "Fit it and subtract it."
        if self.scene != Scene():
            advice = "If it is real, fit one more companion and subtract that too."
        return (
            "A clear companion, or an error that looks like one, is left in the data at Δmag "
            f"{dmag:.1f}. These limits do not rule it out. {advice}"
        )

    @cached_property
    def flux_error(self) -> np.ndarray:
        """σ_c on the map, before `error_scale` and `ring_scale`."""
        if not self.background.is_odd:
            return flux_errors(self.background, self.search_range, self.offsets)
        # For phases beside a lone star it is the same on the far side of the star.
        near_side = self.offsets[:, : len(self.pa_deg) // 2]
        return np.tile(flux_errors(self.background, self.search_range, near_side), 2)

    def ring_scale_at(self, sep_mas: np.ndarray | float) -> np.ndarray:
        """Return `ring_scale` at any separations."""
        return np.asarray(np.interp(sep_mas, self.sep_mas, self.ring_scale))

    def curve_from(
        self, flux_ratios: np.ndarray, sigma: float, meaning: str, *notes: str, **more: Any
    ) -> ContrastCurve:
        """Return a map of limiting flux ratios as a curve. `more` sets the curve's other fields."""
        return ContrastCurve(
            label=self.data.label,
            simulated=self.data.simulated,
            sep_mas=self.sep_mas,
            pa_deg=self.pa_deg,
            dmag_map=dmag_of(np.minimum(flux_ratios, 1)),
            sigma=sigma,
            meaning=meaning,
            error_scale=self.error_scale,
            subtracted=self.subtracted,
            resolution_mas=self.search_range.resolution_mas,
            notes=(*self.notes, *notes),
            **more,
        )

    def curve(self, sigma: float) -> ContrastCurve:
        """Return `sigma` times the error of the flux ratio."""
        sigma = check_positive("sigma", sigma)
        flux_ratios = sigma * self.error_scale * self.ring_scale[:, None] * self.flux_error
        notes = []
        if dmag_of(np.median(flux_ratios)) < LINEAR_DMAG:
            notes.append(
                f"Most limits are brighter than Δmag {LINEAR_DMAG:g}, where σ_c, which assumes a "
                "faint companion, is only a guide."
            )
        meaning = f"{sigma:g} times the error of the flux ratio at one given position."
        return self.curve_from(flux_ratios, sigma, meaning, *notes)

    def ratio_curve(self, sigma: float) -> ContrastCurve:
        """Return the companion whose model the ratio of χ² rejects at `sigma`."""
        flux_ratios = ratio_limits(
            self.background, self.offsets, sigma, self.search_range.precision
        )
        flux_ratios *= self.ring_scale[:, None]
        meaning = (
            f"A companion this bright, at one given position, fits worse than none by {sigma:g}σ "
            "in the ratio of χ² (Absil et al. 2011)."
        )
        return self.curve_from(flux_ratios, float(sigma), meaning, method="ratio")

    def signal_of(self, companion: Companion) -> tuple[np.ndarray, float]:
        """Return what a test companion would add to each phase in degrees, and its S/N."""
        white = self.background.white
        known = self.background.known
        both = np.vstack([known, as_parameters(companion)])
        added_rad = model_phases(white, both[None]) - model_phases(white, known[None])
        observables_rad = white.observables(added_rad)
        error_scale = self.error_scale * self.ring_scale_at(companion.sep_mas)
        signal_to_noise = np.linalg.norm(white.whiten(observables_rad)) / error_scale
        # Amplitudes alone have no phase to change, which shows as a single zero.
        of_phases = observables_rad[: white.n_phase_stacks] or [np.zeros(1)]
        signal_rad = np.concatenate([part.ravel() for part in of_phases])
        return np.degrees(signal_rad), float(signal_to_noise)


def _resolved_notes(data: KernelPhases) -> list[str]:
    """Return a note if amplitudes that are set aside show that the star is far from a point."""
    if not looks_resolved(data):
        return []
    return [
        "These limits take the star as a point, but its amplitudes show that it is resolved. For "
        "limits that hold, use amplitudes=True or --amplitudes."
    ]


def flux_errors(
    background: Background,
    search_range: SearchRange,
    offsets: np.ndarray,
    absorbed: np.ndarray | None = None,
) -> np.ndarray:
    """Return the paper's σ_c, the error of a faint companion's flux ratio.

    This is `core.contrast_error` for whitened data, whose variances are all 1. It also allows for
    bandwidth and for known companions, and works in chunks and often in single precision.
    `tests/core/test_limits_and_core.py` holds it to the core's function.

    Parameters
    ----------
    background : Background
        The data, with any known companions.
    search_range : SearchRange
        It sets the precision.
    offsets : ndarray, shape (..., 2)
        The positions, east and north, in mas.
    absorbed : ndarray, optional
        As for `unabsorbed_signals`.

    Returns
    -------
    ndarray, shape (...)
        σ_c at each position.
    """
    positions = offsets.reshape(-1, 2).astype(search_range.precision)
    power = np.empty(len(positions))
    for chunk in background.white.chunks(len(positions)):
        signals = unabsorbed_signals(background, positions[chunk], absorbed)
        power[chunk] = column_dot(signals, signals)
    return 1 / np.sqrt(power + _TINY).reshape(offsets.shape[:-1])


def unabsorbed_signals(
    background: Background, offsets: np.ndarray, absorbed: np.ndarray | None
) -> np.ndarray:
    """Return the whitened signal per unit flux at `offsets`, shape (n_data, len(offsets)).

    The orthonormal columns of `absorbed`, if there are any, are projected out. They span what a new
    fit of the known companions would take up.
    """
    signals = background.signals(offsets)
    if absorbed is None:
        return signals
    absorbed = absorbed.astype(signals.dtype)
    return signals - absorbed @ (absorbed.T @ signals)


def polar_grid(search_range: SearchRange, coarse: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Return the axes of a contrast map.

    Parameters
    ----------
    search_range : SearchRange
        The separations to cover.
    coarse : bool
        Whether to halve the number of angles, for a map that must follow a dragged hole.

    Returns
    -------
    sep_mas, pa_deg : ndarray
        There is an even number of angles, so the second half lies opposite the first.
    """
    resolutions = search_range.max_sep_mas / search_range.resolution_mas
    n_rings = int(np.clip(_RINGS_PER_RESOLUTION * resolutions, *_N_RINGS_BOUNDS))
    n_pairs = min(_SPOKE_PAIRS_PER_RESOLUTION * resolutions, _MOST_SPOKE_PAIRS)
    if coarse:
        n_pairs /= 2
    n_spokes = 2 * int(max(n_pairs, _LEAST_SPOKE_PAIRS))
    sep_mas = np.linspace(search_range.min_sep_mas, search_range.max_sep_mas, n_rings)
    return sep_mas, np.arange(n_spokes) * 360 / n_spokes

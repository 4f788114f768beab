"""Whether a fit claims a companion, and one sentence on why."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from kpwidgets.base.errors import counted
from kpwidgets.fitting.errors.scaling import Residuals
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.noise.repeats import sky_rotation_rad
from kpwidgets.phases.point_sources import Background, Companion
from kpwidgets.phases.whitening import Whitened
from kpwidgets.scenes.scene import Scene

DETECTION_FALSE_ALARM = 0.0027  # 3σ
MIN_CALIBRATOR_SETS = 3  # to measure a systematic error, as the paper says

# The false alarm takes no notice of the stated errors' size, and data with almost no noise makes
# any small gain significant. So a claim also needs a signal of this many stated errors.
_LEAST_SIGNAL_TO_NOISE = 3
# A rotation of the sky tells a source from an error if it moves the source by this many λ/B.
_LEAST_MOTION_RESOLUTIONS = 0.1
# Inside this many λ/B, nearly all of a source's signal has a shape that aberrations give too.
_UNRESOLVED_RESOLUTIONS = 0.6
# No error of calibration is this many degrees. A model that misses the phases by more, with this
# reduced χ² and this share of a single star's χ², has only caught a part of something else.
_MISFIT_DEG = 20
_MISFIT_CHI2_REDUCED = 10
_MISFIT_SHARE = 0.2


class _Step(Protocol):
    @property
    def false_alarm(self) -> float: ...


class _Fit(Protocol):
    """What a verdict needs of a `CompanionFit`."""

    @property
    def data(self) -> KernelPhases: ...
    @property
    def companions(self) -> Sequence[Companion]: ...
    @property
    def evidence(self) -> Sequence[_Step]: ...
    @property
    def chi2_reduced(self) -> float: ...
    @property
    def false_alarm(self) -> float: ...
    @property
    def sigma(self) -> float: ...
    @property
    def min_sep_mas(self) -> float: ...
    @property
    def max_sep_mas(self) -> float: ...
    @property
    def detected(self) -> bool: ...
    @property
    def _objection(self) -> str: ...
    @property
    def _remark(self) -> str: ...
    @property
    def is_local(self) -> bool: ...


class FitVerdict(str):
    """A fit's verdict, which is ordinary text. Calling it gives the fit's statistics in words.

    `CompanionFit.verdict` was released as a method that gave those, and must stay callable.
    """

    _statistics: str

    def __new__(cls, sentence: str, statistics: str = "") -> "FitVerdict":
        """Make the text, and keep the statistics beside it."""
        verdict = super().__new__(cls, sentence)
        verdict._statistics = statistics
        return verdict

    def __call__(self) -> str:
        """Return the reduced χ², the false-alarm probability and the range searched."""
        return self._statistics


class VerdictProperty:
    """A property that is still a method on its class, as in ``map(CompanionFit.verdict, fits)``."""

    def __init__(self, method: Callable[[Any], FitVerdict]) -> None:
        self._method = method
        self.__doc__ = method.__doc__

    def __get__(self, fit: _Fit | None, owner: type | None = None) -> Any:
        return self._method if fit is None else self._method(fit)


def is_detection(false_alarm: float) -> bool:
    """Return whether a false-alarm probability is low enough to claim a companion: beyond 3σ."""
    return false_alarm < DETECTION_FALSE_ALARM


def objection_to(data: KernelPhases, white: Whitened, known: np.ndarray, model: np.ndarray) -> str:
    """Return why a significant `model` should not be claimed over the `known` sources, or "".

    Both have the shape (n_sources, 3). `white` is the data with its stated weights, and any host.
    """
    signal = Background(white, known).residuals - Background(white, model).residuals
    if np.linalg.norm(signal) < _LEAST_SIGNAL_TO_NOISE:
        return "its signal is within the stated errors"

    sep_resolutions = model[:, 0].max() / data.resolution_mas
    is_unresolved = sep_resolutions < _UNRESOLVED_RESOLUTIONS
    if is_unresolved and _has_one_sky_angle(data, sep_resolutions):
        # The phases of an unresolved source are cubic in (u, v), like those of coma or dispersion.
        u, v = white.uv_per_mas.T * data.resolution_mas
        cubics_rad = np.column_stack([u**3, u**2 * v, u * v**2, v**3])
        cubics_rad[white.n_phases :] = 0
        cubics = white.project(cubics_rad)
        beyond_cubic = signal - cubics @ np.linalg.lstsq(cubics, signal)[0]
        errors = Residuals.of_sources(white, model).errors_with_stated_weights()
        if np.linalg.norm(beyond_cubic) < _LEAST_SIGNAL_TO_NOISE * errors.error_scale:
            return "a calibration error looks the same this close to the star, at one sky angle"
    return ""


def objection_to_misfit(data: KernelPhases, scene: Scene) -> str:
    """Return an objection if a significant model is nowhere near the phases, or else ""."""
    white = data._white
    n_phases = sum(each.n_data for each in data.snapshots if not each.is_amplitude)
    chi2 = np.sum(data.residuals(scene)[:n_phases] ** 2)  # the phases come first
    if chi2 <= _MISFIT_CHI2_REDUCED * n_phases:
        return ""
    if chi2 < _MISFIT_SHARE * np.sum(white.values[:n_phases] ** 2):
        return ""
    compared = data.compare(scene)
    squares_deg2 = (compared["data_deg"] - compared["model_deg"]) ** 2
    rms_deg = np.sqrt(np.average(squares_deg2, weights=compared["error_deg"] ** -2.0))
    if rms_deg < _MISFIT_DEG:
        return ""
    return (
        f"it misses the phases by {rms_deg:.0f}° rms, so the source is something else; try more "
        "companions, fewer nights at a time, or an image"
    )


def _has_one_sky_angle(data: KernelPhases, sep_resolutions: float) -> bool:
    """Return whether the sky rotates too little to tell a source from the instrument's errors."""
    return sep_resolutions * sky_rotation_rad(data.snapshots) < _LEAST_MOTION_RESOLUTIONS


def goodness_of_fit(fit: _Fit) -> str:
    """Return the reduced χ² as a sentence."""
    return f"Reduced χ² {fit.chi2_reduced:.2f} for {fit.data.n_data} data."


def verdict_on(fit: _Fit) -> FitVerdict:
    """Return the answer, its reason and its caveats, as one sentence."""
    probability = f"{fit.false_alarm:.2g}" if fit.false_alarm > 1e-300 else "under 1e-300"
    separations = f"{fit.min_sep_mas:.4g}–{fit.max_sep_mas:.4g} mas"
    statistics = f"False alarm {probability} ({fit.sigma:.1f}σ) over {separations}."
    significance = f"{fit.sigma:.1f}σ (false alarm {probability} over {separations})"

    if not fit.companions:
        sentence = "Not detected: the fit is of a single star, and sought no companion"
    elif fit.detected:
        sentence = f"Detected at {significance}"
        if caveats := _caveats(fit):
            sentence += f", though {' and '.join(caveats)}"
        if fit._remark:
            sentence += f"; {fit._remark}"
    elif is_detection(fit.false_alarm):
        sentence = f"Not detected: it reaches {significance}, but {fit._objection}"
    else:
        sentence = f"Not detected: the fit reaches {significance}, and a claim needs 3σ"
    if fit.is_local:
        sentence += "; the fit is local, from a start, and did not search the rest of the field"
    return FitVerdict(f"{sentence}.", f"{goodness_of_fit(fit)} {statistics}")


def _caveats(fit: _Fit) -> list[str]:
    """Return the clauses that qualify a detection."""
    data = fit.data
    supports = []
    if _has_one_sky_angle(data, fit.companions[0].sep_mas / data.resolution_mas):
        supports.append("one sky angle")
    supports += _weak_calibration(data.meta.get("joined", [data.meta]))

    caveats = []
    if supports:
        caveats.append(f"it rests on {' and on '.join(supports)}")
    if not data._white.n_phases:
        caveats.append("amplitudes alone cannot tell it from the position 180° away")
    if len(fit.evidence) > 1 and not is_detection(fit.evidence[-1].false_alarm):
        caveats.append("the last source added is not needed")
    return caveats


def _weak_calibration(origins: Sequence[Mapping[str, Any]]) -> list[str]:
    """Name the weakest calibration among the parts of some data, if it is too weak."""
    counts = []
    for meta in origins:
        calibration = meta.get("calibration", {})
        if meta.get("calibrated") is False or calibration.get("method") == "none":
            return ["uncalibrated data"]
        counts.append(calibration.get("counts", {}).get("n_calibrator_sets", MIN_CALIBRATOR_SETS))
    if min(counts) >= MIN_CALIBRATOR_SETS:
        return []
    return [f"{counted(min(counts), 'calibrator set')}, too few to measure systematic errors"]

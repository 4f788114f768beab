"""The error budget of an observation, and the contrast that it predicts (section 2.8)."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError, check_positive, collect_warnings, warn
from kpwidgets.base.recipe import Recipe, made_by, recipe
from kpwidgets.base.result import Result, plain
from kpwidgets.base.sky import dmag_of, offsets_mas, to_sky_matrix
from kpwidgets.fitting.search_range import choose_range
from kpwidgets.limits.curve import ContrastCurve
from kpwidgets.limits.sensitivity import LINEAR_DMAG, flux_errors, polar_grid
from kpwidgets.phases.blocks import Block, Snapshot
from kpwidgets.phases.kernel_phases import KernelPhases, check_data
from kpwidgets.phases.point_sources import Background
from kpwidgets.prediction.error_terms import KINDS, Conditions, covariances_rad2
from kpwidgets.prediction.observation import (
    HOLES_OVERLAP,
    Observation,
    default_filter_notes,
    fill_defaults,
)
from kpwidgets.pupils.fourier import cycles_per_pixel
from kpwidgets.pupils.pupil import Pupil, PupilLike, as_pupil

_SMALLEST_ERROR_RAD = 1e-9  # a smaller error counts as none
_LARGEST_ERROR_RAD = 0.5  # where the linear formulas of `core.phase_errors` stop holding
_NYQUIST_CYCLES_PER_PIXEL = 0.5
_SMALLEST_FRAME_ENVELOPES = 1.5  # in λ/d; a rule of thumb for a frame that holds the image's core
_ROUNDING = 1e-13  # a variance this much smaller than those it came from is rounding error
_VARIANCE_FLOOR = 1e-6  # added to each variance, as a share of the median, so that none is zero


@dataclass(frozen=True)
class Term:
    """One cause of error in an `ErrorBudget`.

    Attributes
    ----------
    name : str
        The cause, such as "photon noise" or "flat field".
    kind : {"random", "static", "calibration"}
        A random error averages down with more frames, a calibrator removes a static one, and a
        calibration error is what neither cures.
    sigma_rad : float
        The rms closure-phase error of the whole image set: √3 times that of a kernel phase.
    """

    name: str
    kind: str
    sigma_rad: float


@dataclass(frozen=True, eq=False, repr=False)
class ErrorBudget(Result):
    """The predicted errors of one calibrated image set, as `error_budget` returns them.

    Attributes
    ----------
    pupil : Pupil
        The mask or the full aperture.
    observation : Observation
        The conditions, with the filter, the pixel scale and the frame size filled in.
    terms : tuple of Term
        Each cause of error, with its size.
    covariance_rad2 : ndarray, shape (n_kernel_phases, n_kernel_phases)
        The covariance of the kernel phases of `pupil.kernel`, after calibration.
    notes : tuple of str
        The warnings, such as a formula used outside its range or a filter that was assumed.
    """

    pupil: Pupil
    observation: Observation
    terms: tuple[Term, ...]
    covariance_rad2: np.ndarray
    notes: tuple[str, ...]
    _recipe: Recipe | None = field(default=None, init=False)

    @property
    def dominant(self) -> Term:
        """The largest term that is left after calibration."""
        return max(_after_calibration(self.terms), key=lambda term: term.sigma_rad)

    @property
    def total_rad(self) -> float:
        """The closure-phase error that is left after calibration: its terms in quadrature."""
        return _total_rad(self.terms)

    @cached_property
    def data(self) -> KernelPhases:
        """Simulated kernel phases of zero with the predicted covariance, with north along +y."""
        return self.to_data()

    def to_data(self) -> KernelPhases:
        """Build `data` anew. This is the call that its recipe records.

        Returns
        -------
        KernelPhases
            Simulated kernel phases of zero with the predicted covariance, with north along +y.
        """
        pupil = self.pupil
        band = fill_defaults(pupil, self.observation).band
        n_kernel, n_baselines = pupil.kernel.shape
        snapshot = Snapshot(
            uv_m=pupil.baselines_m @ to_sky_matrix(0),
            wavelength_um=np.full(n_baselines, band.wavelength_um),
            # An image's transform is read at one frequency, so a companion's fringe does not smear.
            bandwidth_um=np.zeros(n_baselines),
            operator=pupil.kernel,
            values_rad=np.zeros(n_kernel),
            wraps=False,
            projection=np.eye(n_kernel),
            covariance_rad2=_positive_definite(self.covariance_rad2),
            epoch="predicted",
        )
        data = KernelPhases((Block((snapshot,)),), f"{pupil.name}, {band.name}", simulated=True)
        return made_by(data, recipe("ErrorBudget.to_data", self))

    def contrast_curve(
        self,
        sigma: float = 5.0,
        *,
        min_sep_mas: float | None = None,
        max_sep_mas: float | None = None,
    ) -> ContrastCurve:
        """Return the predicted contrast limit (section 3.1).

        This is `kp.contrast_curve` of `data`, but quicker: it searches for no companion first,
        and its map may have fewer position angles.

        Parameters
        ----------
        sigma : float, default 5
            The limit is this many times σ_c, the error of a companion's flux ratio.
        min_sep_mas, max_sep_mas : float, optional
            The range of separations. The defaults are those of `fit_companions`.

        Returns
        -------
        ContrastCurve
            The limit at each position. Its notes begin with those of the budget.

        Examples
        --------
        >>> import kpwidgets as kp
        >>> curve = kp.error_budget("keck-9").contrast_curve(min_sep_mas=50, max_sep_mas=150)
        >>> round(float(curve.dmag.mean()), 1)
        5.8
        """
        sigma = check_positive("sigma", sigma)
        data = self.data
        search_range = choose_range(data, min_sep_mas, max_sep_mas)
        sep_mas, pa_deg = polar_grid(search_range, coarse=True)
        # With no other companion, the limit is the same on the far side of the star.
        near_side_mas = offsets_mas(sep_mas[:, None], pa_deg[: len(pa_deg) // 2])
        # tests/core/test_prediction_and_core.py holds this map to `core.contrast.contrast_error`.
        flux_error = flux_errors(Background(check_data(data)), search_range, near_side_mas)
        dmag_map = np.tile(dmag_of(np.minimum(sigma * flux_error, 1)), 2)

        notes = self._curve_notes(search_range.max_sep_mas, dmag_map)
        warn(*notes)
        meaning = f"{sigma:g} times the predicted error of the flux ratio at one given position."
        return ContrastCurve(
            label=data.label,
            simulated=True,
            sep_mas=sep_mas,
            pa_deg=pa_deg,
            dmag_map=dmag_map,
            sigma=sigma,
            meaning=meaning,
            error_scale=1.0,
            subtracted=(),
            resolution_mas=search_range.resolution_mas,
            notes=(*self.notes, *notes),
        )

    def _curve_notes(self, max_sep_mas: float, dmag_map: np.ndarray) -> list[str]:
        """Return warnings of limits that lie off the frame, or are too bright for σ_c."""
        setup = fill_defaults(self.pupil, self.observation)
        edge_mas = setup.pixel_scale_mas * setup.frame_pixels / 2
        notes = []
        if max_sep_mas > edge_mas:
            notes.append(f"The frame ends {edge_mas:.4g} mas from the star, and so does the limit.")
        if np.median(dmag_map) < LINEAR_DMAG:
            notes.append(
                f"Most limits are brighter than Δmag {LINEAR_DMAG:g}. The formula assumes a faint "
                "companion, so they are only a guide."
            )
        return notes

    def summary(self) -> str:
        """Describe the budget in two sentences.

        Returns
        -------
        str
            The total error after calibration, and the dominant term.
        """
        if not self.total_rad:
            return f"{self.pupil.name}: no error is predicted after calibration."
        dominant = self.dominant
        return (
            f"{self.pupil.name}: a predicted closure-phase error of "
            f"{np.degrees(self.total_rad):.2g}° after calibration. The dominant term is "
            f"{dominant.name} ({dominant.kind}), at {np.degrees(dominant.sigma_rad):.2g}°."
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the budget as plain values, ready for JSON.

        Returns
        -------
        dict
            The keys are "pupil" (its name), "observation", "terms", "dominant" (its name),
            "total_rad" and "notes".
        """
        return plain(
            {
                "pupil": self.pupil.name,
                "observation": asdict(self.observation),
                "terms": [asdict(term) for term in self.terms],
                "dominant": self.dominant.name,
                "total_rad": self.total_rad,
                "notes": self.notes,
            }
        )

    def _columns(self) -> dict[str, Any]:
        return {
            "term": [term.name for term in self.terms],
            "kind": [term.kind for term in self.terms],
            "sigma_deg": np.degrees([term.sigma_rad for term in self.terms]),
        }


def _after_calibration(terms: Sequence[Term]) -> list[Term]:
    """Return the terms that a calibrator does not remove."""
    return [term for term in terms if term.kind != "static"]


def _total_rad(terms: Sequence[Term]) -> float:
    """Return the sum in quadrature of the terms that a calibrator does not remove."""
    return float(np.linalg.norm([term.sigma_rad for term in _after_calibration(terms)]))


def _positive_definite(covariance_rad2: np.ndarray) -> np.ndarray:
    """Raise the variances that the approximations, or rounding, leave at or below zero."""
    typical_rad2 = np.median(np.diag(covariance_rad2))
    floor_rad2 = max(
        _VARIANCE_FLOOR * typical_rad2,
        _ROUNDING * np.trace(covariance_rad2),
        _SMALLEST_ERROR_RAD**2,
    )
    floored = covariance_rad2 + floor_rad2 * np.eye(len(covariance_rad2))
    try:
        np.linalg.cholesky(floored)
    except np.linalg.LinAlgError:
        variances, modes = np.linalg.eigh(covariance_rad2)
        # The most negative variance shows how far any of them can be trusted.
        return (modes * np.maximum(variances, floor_rad2 - variances[0])) @ modes.T
    return floored


def _closure_phase_terms(kernel: np.ndarray, covariances: dict[str, np.ndarray]) -> list[Term]:
    """Reduce each cause's covariance C of the Fourier phases to one closure-phase error."""
    # The mean variance of the kernel phases is trace(K·C·Kᵀ)/n. A closure phase has three times it.
    projector = kernel.T @ kernel * (3 / len(kernel))
    terms = []
    for name, kind in KINDS.items():
        variance_rad2 = float(np.vdot(projector, covariances[name]))
        if variance_rad2 < _ROUNDING * np.trace(covariances[name]) / len(projector):
            variance_rad2 = 0.0
        terms.append(Term(name, kind, variance_rad2**0.5))
    return terms


def _validity_notes(conditions: Conditions, total_rad: float) -> list[str]:
    """Return a warning for each assumption of the budget that these conditions break."""
    pupil = conditions.pupil
    blue_um = conditions.band.wavelength_um - conditions.band.bandwidth_um / 2
    frequencies = cycles_per_pixel(pupil.baselines_m, blue_um, conditions.pixel_scale_mas)
    highest_frequency = np.abs(frequencies).max()

    notes = []
    if pupil.pitch_m is None and pupil.overlapping.any():
        notes.append(
            "Some baselines overlap in the uv plane. Unless they coincide they leak piston at "
            "first order, which the piston and aberration terms include."
        )
    if pupil.holes_touching.any():
        notes.append(HOLES_OVERLAP)
    if highest_frequency > _NYQUIST_CYCLES_PER_PIXEL:
        notes.append(
            f"The finest fringe spans {1 / highest_frequency:.2g} pixels. Under 2 it is aliased, "
            "which the budget leaves out."
        )
    if conditions.frame_envelopes < _SMALLEST_FRAME_ENVELOPES:
        notes.append(
            "The frame cuts into the core of the image. That mixes the fringes, which the budget "
            "leaves out."
        )
    if total_rad > _LARGEST_ERROR_RAD:
        notes.append(
            "The errors are too large for the small-angle formulas, so they are only a guide."
        )
    if total_rad < _SMALLEST_ERROR_RAD:
        notes.append("No error is left after calibration, so a contrast limit means nothing.")
    return notes


def error_budget(pupil: PupilLike, observation: Observation | None = None) -> ErrorBudget:
    """Predict each cause of error in one calibrated image set (Ireland 2013, section 2).

    The calibrator is taken to be seen so often that it adds no noise. A formula that is used
    outside its range of validity warns, and the warning is kept in `notes`.

    Parameters
    ----------
    pupil : Pupil, str or path
        A pupil, the name of a preset or the path of a mask table.
    observation : Observation, optional
        The same conditions that `simulate` takes. If neither they nor the pupil give a filter,
        Keck's Kp is assumed, and a note says so.

    Returns
    -------
    ErrorBudget
        The size of each term, and the covariance of the kernel phases. Its `contrast_curve`
        gives the predicted limit.

    Raises
    ------
    InputError
        If the pupil has no kernel phase.

    Examples
    --------
    For a bright star, the fast piston that adaptive optics leaves sets the predicted error.

    >>> import kpwidgets as kp
    >>> budget = kp.error_budget("keck-9", kp.Observation(photons_per_m2=1e9))
    >>> budget.dominant.name
    'fast piston'
    >>> round(budget.total_rad, 3)
    0.002
    """
    pupil = as_pupil(pupil)
    conditions = Conditions(pupil, observation)
    kernel = pupil.kernel
    if not len(kernel):
        raise InputError(f"{pupil.name} has no kernel phase. Add a hole, or use a finer pitch_m.")
    with collect_warnings() as notes:
        covariances = covariances_rad2(conditions)
    terms = _closure_phase_terms(kernel, covariances)
    fourier_covariance_rad2 = sum(covariances[term.name] for term in _after_calibration(terms))
    covariance_rad2 = kernel @ fourier_covariance_rad2 @ kernel.T

    notes += _validity_notes(conditions, _total_rad(terms))
    notes += default_filter_notes(pupil, observation)
    warn(*notes)
    budget = ErrorBudget(pupil, conditions.observation, tuple(terms), covariance_rad2, tuple(notes))
    return made_by(budget, recipe("error_budget", pupil, observation))

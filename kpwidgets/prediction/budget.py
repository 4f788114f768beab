"""The error budget of an observation, and the contrast that it predicts (section 2.8)."""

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
from kpwidgets.phases.point_sources import Scene
from kpwidgets.prediction.error_terms import KINDS, Conditions, covariances_rad2
from kpwidgets.prediction.observation import Observation, fill_defaults
from kpwidgets.pupils.fourier import cycles_per_pixel
from kpwidgets.pupils.pupil import Pupil, as_pupil

_SMALLEST_ERROR_RAD = 1e-9
_LARGEST_ERROR_RAD = 0.5


@dataclass(frozen=True)
class Term:
    """One cause of error.

    Attributes
    ----------
    kind : "random", "static" or "calibration"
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
    """The result of `error_budget`.

    Attributes
    ----------
    observation : Observation
        With the filter, the pixel scale and the frame size filled in.
    terms : tuple of Term
    covariance_rad2 : ndarray, shape (n_kernel_phases, n_kernel_phases)
        Of the kernel phases of `pupil.kernel`, after calibration.
    """

    pupil: Pupil
    observation: Observation
    terms: tuple[Term, ...]
    covariance_rad2: np.ndarray
    notes: tuple[str, ...]
    _recipe: Recipe | None = field(default=None, init=False)

    @property
    def _left(self) -> list[Term]:
        return [term for term in self.terms if term.kind != "static"]

    @property
    def dominant(self) -> Term:
        """The largest term that is left after calibration."""
        return max(self._left, key=lambda term: term.sigma_rad)

    @property
    def total_rad(self) -> float:
        """The closure-phase error that is left after calibration."""
        return float(np.linalg.norm([term.sigma_rad for term in self._left]))

    @cached_property
    def data(self) -> KernelPhases:
        """Simulated kernel phases of zero with the predicted covariance, with north along +y."""
        return self.to_data()

    def to_data(self) -> KernelPhases:
        """Return `data`. This is the call that its recipe records."""
        pupil, band = self.pupil, fill_defaults(self.pupil, self.observation)[1]
        n_kernel, n_baselines = pupil.kernel.shape
        snapshot = Snapshot(
            pupil.baselines_m @ to_sky_matrix(0),
            np.full(n_baselines, band.wavelength_um),
            # An image's transform is read at one frequency, so a companion's fringe does not smear.
            np.zeros(n_baselines),
            pupil.kernel,
            np.zeros(n_kernel),
            False,
            np.eye(n_kernel),
            _positive_definite(self.covariance_rad2),
            "predicted",
        )
        data = KernelPhases((Block((snapshot,)),), f"{pupil.name}, {band.name}", True)
        return made_by(data, recipe("ErrorBudget.to_data", self))

    def contrast_curve(
        self,
        sigma: float = 5.0,
        *,
        min_sep_mas: float | None = None,
        max_sep_mas: float | None = None,
    ) -> ContrastCurve:
        """Return the predicted limit: `contrast_curve` of `data`, but quicker (section 3.1)."""
        sigma, data = check_positive("sigma", sigma), self.data
        ring = choose_range(data, min_sep_mas, max_sep_mas)
        sep_mas, pa_deg = polar_grid(ring, coarse=True)
        # With no other companion, the limit is the same on the far side of the star.
        offsets = offsets_mas(sep_mas[:, None], pa_deg[: len(pa_deg) // 2])
        flux_error = flux_errors(Scene(check_data(data)), ring, offsets)
        dmag_map = np.tile(dmag_of(np.minimum(sigma * flux_error, 1)), 2)

        notes = []
        _, _, pixel_scale_mas, frame_pixels = fill_defaults(self.pupil, self.observation)
        if ring.max_sep_mas > (edge_mas := pixel_scale_mas * frame_pixels / 2):
            notes.append(f"The frame ends {edge_mas:.4g} mas from the star, and so does the limit.")
        if np.median(dmag_map) < LINEAR_DMAG:
            notes.append(f"Most limits are brighter than Δmag {LINEAR_DMAG:g}, so only a guide.")
        warn(*notes)
        return ContrastCurve(
            data.label,
            True,
            sep_mas,
            pa_deg,
            dmag_map,
            sigma,
            f"{sigma:g} times the predicted error of the flux ratio at one given position.",
            1.0,
            (),
            ring.resolution_mas,
            (*self.notes, *notes),
        )

    def summary(self) -> str:
        if not self.total_rad:
            return f"{self.pupil.name}: no error is predicted after calibration."
        dominant = self.dominant
        return (
            f"{self.pupil.name}: a predicted closure-phase error of "
            f"{np.degrees(self.total_rad):.2g}° after calibration. The dominant term is "
            f"{dominant.name} ({dominant.kind}), at {np.degrees(dominant.sigma_rad):.2g}°."
        )

    def to_dict(self) -> dict[str, Any]:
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


def _positive_definite(covariance_rad2: np.ndarray) -> np.ndarray:
    """Raise the variances that the approximations, or rounding, leave at or below zero."""
    typical_rad2 = np.median(np.diag(covariance_rad2))
    floor_rad2 = max(1e-6 * typical_rad2, 1e-13 * np.trace(covariance_rad2), _SMALLEST_ERROR_RAD**2)
    floored = covariance_rad2 + floor_rad2 * np.eye(len(covariance_rad2))
    try:
        np.linalg.cholesky(floored)
    except np.linalg.LinAlgError:
        variances, modes = np.linalg.eigh(covariance_rad2)
        # The most negative variance shows how far any of them can be trusted.
        return (modes * np.maximum(variances, floor_rad2 - variances[0])) @ modes.T
    return floored


def _doubts(given: Conditions, total_rad: float) -> list[str]:
    pupil, band = given.pupil, given.band
    blue_um = band.wavelength_um - band.bandwidth_um / 2
    finest = np.abs(cycles_per_pixel(pupil.baselines_m, blue_um, given.pixel_scale_mas)).max()
    is_mask = pupil.pitch_m is None
    overlap, touch = (is_mask and pupil.overlapping.any()), pupil.holes_touching.any()
    doubts = {
        "Some baselines overlap in the uv plane. Unless they coincide they leak piston at first "
        "order, which the piston and aberration terms include.": overlap,
        "Some holes overlap, and the light that they share is counted twice.": touch,
        f"The finest fringe spans {1 / finest:.2g} pixels. Under 2 it is aliased, which the "
        "budget leaves out.": finest > 0.5,
        "The frame cuts into the core of the image. That mixes the fringes, which the budget "
        "leaves out.": given.frame_envelopes < 1.5,
        "The errors are too large for the small-angle formulas, so they are only a guide.": (
            total_rad > _LARGEST_ERROR_RAD
        ),
        "No error is left after calibration, so a contrast limit means nothing.": (
            total_rad < _SMALLEST_ERROR_RAD
        ),
    }
    return [text for text, applies in doubts.items() if applies]


def error_budget(pupil: Any, observation: Observation | None = None) -> ErrorBudget:
    """Predict each cause of error in one calibrated image set (Ireland 2013, section 2).

    The calibrator is taken to be seen so often that it adds no noise. A formula that is used
    outside its range of validity warns, and the warning is kept in `notes`.

    Parameters
    ----------
    pupil : Pupil, or the name of a preset
    observation : Observation, optional
        The same conditions that `simulate` takes.
    """
    pupil = as_pupil(pupil)
    given, kernel = Conditions(pupil, observation), pupil.kernel
    if not len(kernel):
        raise InputError(f"{pupil.name} has no kernel phase. Add a hole, or use a finer pitch_m.")
    with collect_warnings() as notes:
        covariances = covariances_rad2(given)
    projector = kernel.T @ kernel * (3 / len(kernel))
    terms = []
    for name, kind in KINDS.items():
        variance_rad2 = float(np.vdot(projector, covariances[name]))
        is_rounding = variance_rad2 < 1e-13 * np.trace(covariances[name]) / len(projector)
        terms.append(Term(name, kind, 0.0 if is_rounding else variance_rad2**0.5))
    left = [term for term in terms if term.kind != "static"]
    covariance_rad2 = kernel @ sum(covariances[term.name] for term in left) @ kernel.T
    notes += _doubts(given, float(np.linalg.norm([term.sigma_rad for term in left])))
    warn(*notes)
    budget = ErrorBudget(pupil, given.observation, tuple(terms), covariance_rad2, tuple(notes))
    return made_by(budget, recipe("error_budget", pupil, observation))

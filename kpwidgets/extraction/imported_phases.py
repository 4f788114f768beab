"""Phases that another program extracted, brought to common observables as image sets."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.base.sky import wrap_rad
from kpwidgets.core.kernel import independent_projection
from kpwidgets.extraction.image_set import MATCHED_TO, ImageSet, unwrap_about_mean
from kpwidgets.extraction.match_geometry import (
    Match,
    express,
    match_stations,
    match_triangles,
    match_uv,
)
from kpwidgets.phases.blocks import block_diagonal

MAX_OBSERVABLES = 3000
_SAME_PUPIL = 5e-3  # of the longest baseline
_LARGEST_PUPIL_M = 40.0
_SAME_SKY_ANGLE_DEG = 2.0


@dataclass(frozen=True, eq=False)
class ImportedPhases:
    """The frames of one star at one sky angle, in its file's own order and with its own gaps.

    Attributes
    ----------
    values_rad : ndarray, shape (n_frames, n_channels, n)
        NaN where unusable.
    stated_rad2 : ndarray, shape (n_channels, n, n) or (n_channels * n, n_channels * n), or None
        The covariance that the file states for one frame: of each channel, or of all together.
    uv_m, operator : ndarray
        The baselines on the sky, and what takes their phases to the n observables.
    shape_m : ndarray
        What stays the same from star to star, but for a turn: the sides AB and BC of each
        triangle, (n, 2, 2), or for kernel phases the baselines on the detector, (n_uv, 2).
    stations : ndarray, shape (n, 3), or None
    about : dict
        Further fields of the `ImageSet`.
    """

    name: str
    values_rad: np.ndarray
    stated_rad2: np.ndarray | None
    wavelength_um: np.ndarray
    bandwidth_um: np.ndarray
    uv_m: np.ndarray
    operator: np.ndarray
    shape_m: np.ndarray
    stations: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    about: dict[str, Any] = field(default_factory=dict)

    @property
    def wraps(self) -> bool:
        """Whether these are closure phases."""
        return self.shape_m.ndim == 3

    @property
    def usable(self) -> np.ndarray:
        """Which observables of each channel any frame has."""
        return np.asarray(np.isfinite(self.values_rad).any(axis=0))

    def noting(self, *notes: str) -> "ImportedPhases":
        """Return a copy with more notes."""
        return replace(self, notes=(*self.notes, *notes))


def _whole_frames(run: ImportedPhases) -> ImportedPhases:
    """Leave out what most frames lack, then the frames that lack more or lie far out."""
    finite = np.isfinite(run.values_rad)
    counts = finite.sum(axis=0)
    usable = counts > counts.max() / 2
    if finite[:, usable].all(axis=1).sum() < counts.max() / 2:  # gaps in most frames
        usable = counts == counts.max()
    verdicts = np.where(finite[:, usable].all(axis=1), "", "with missing phases").astype(object)
    whole = np.flatnonzero(verdicts == "")
    if not len(whole) or not usable.any():
        raise InputError(f"{run.name}: No frame has all of its phases. Leave this file out.")
    if len(whole) >= 4:
        values_rad = run.values_rad[whole][:, usable]
        values_rad = unwrap_about_mean(values_rad) if run.wraps else values_rad
        squares = (values_rad - np.median(values_rad, axis=0)) ** 2
        miss = np.mean(squares / (np.median(squares, axis=0) + np.median(squares) + 1e-18), axis=1)
        logs = np.log(miss + 1e-300) - np.log(np.median(miss) + 1e-300)
        limit = max(5 * 1.48 * np.median(np.abs(logs)), np.log(4 + 100 / usable.sum()))
        verdicts[whole[logs > limit]] = "with outlying phases"
    rejected = tuple((int(k), verdicts[k]) for k in np.flatnonzero(verdicts != ""))
    notes = [f"{len(rejected)} of {len(verdicts)} frames were rejected."] * bool(rejected)
    values_rad = np.where(usable, run.values_rad[verdicts == ""], np.nan)
    about = run.about | {"rejected": rejected}
    return replace(run, values_rad=values_rad, about=about).noting(*notes)


def _choose(
    first: ImportedPhases, run: ImportedPhases, options: list[Match]
) -> tuple[Match, list[str]]:
    """Choose among the turns that bring a symmetric mask onto itself."""
    if len(options) == 1:
        return options[0], []
    numbered = match_stations(first.stations, run.stations)
    for known in ([] if numbered is None else [numbered.rows]) + [np.arange(len(run.shape_m))]:
        if agreed := [m for m in options if np.all((m.rows == known) | (m.rows < 0))]:
            return agreed[0], []
    doubt = "The mask is symmetric, and neither station numbers nor the order of the rows say which"
    doubt += f" of its holes is which in {first.name}."

    def misfit(match: Match) -> float:
        own, other = (np.exp(1j * each.values_rad).sum(axis=0) for each in (run, first))
        apart_rad = wrap_rad(np.angle(own) * match.signs - np.angle(other)[:, match.rows])
        apart_rad = apart_rad[np.isfinite(apart_rad) & (match.rows >= 0)]
        return float(np.mean(apart_rad**2)) if apart_rad.size else np.inf

    best, second = sorted(options, key=misfit)[:2]
    if 2 * misfit(best) < misfit(second):
        return best, [f"{doubt} They were told apart by the instrument's own phases."]
    nearest = min(options, key=lambda match: abs(match.rotation_deg))
    if abs(nearest.rotation_deg) < _SAME_SKY_ANGLE_DEG:
        return nearest, [f"{doubt} The two are taken to have the same sky angle."]
    raise InputError(f"{run.name}: {doubt} Number the stations alike in STA_INDEX.")


def _triangles_like(first: ImportedPhases, run: ImportedPhases, sides: Match) -> ImportedPhases:
    """Return a run of closure phases on the baselines of `first`, whose sides are `sides`."""
    options = match_triangles(first.shape_m, run.shape_m, _SAME_PUPIL)
    if not options and np.abs(first.uv_m).max() > _LARGEST_PUPIL_M:
        # An interferometer's baselines also shorten as the sky turns.
        numbered = match_stations(first.stations, run.stations)
        options = [] if numbered is None else [numbered]
    if not options:
        raise InputError(
            f"{run.name}: Its triangles are not those of {first.name} at any sky angle, so one "
            "cannot calibrate the other. Give files of one mask, or of one set of stations."
        )
    match, notes = _choose(first, run, options)
    found, places = match.rows >= 0, match.side_places()
    own_m = np.concatenate([run.shape_m, -run.shape_m.sum(axis=1, keepdims=True)], axis=1)
    signs = sides.signs[places] * match.signs[:, None]
    uv_m = np.zeros(first.uv_m.shape)
    uv_m[sides.rows[places][found]] = (own_m * signs[..., None])[found]
    operator = match.signs[:, None] * first.operator[match.rows]
    values_rad = np.where(found, run.values_rad, np.nan)
    return replace(run, uv_m=uv_m, operator=operator, values_rad=values_rad).noting(*notes)


def _kernel_like(first: ImportedPhases, run: ImportedPhases) -> ImportedPhases:
    options = match_uv(first.shape_m, run.shape_m, 1e-4, turning=False)
    if not options:
        raise InputError(
            f"{run.name}: Its pupil model is not that of {first.name}, so one cannot calibrate the "
            "other. Extract both with one model."
        )
    match, uv_m = options[0], np.zeros(first.uv_m.shape)
    if np.array_equal(first.shape_m, run.shape_m):
        return run
    uv_m[match.rows] = run.uv_m * match.signs[:, None]
    return replace(run, uv_m=uv_m, operator=match.reorder(run.operator, len(uv_m)))


def _changes(wanted: np.ndarray, run: ImportedPhases) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each channel, return what takes a run's values to `wanted`, and which rows it gives."""
    found: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
    # Whole turns spoil the fractions of closure phases that would fill a gap.
    may_fill = not run.wraps or not np.any(np.abs(wrap_rad(run.values_rad)) > np.pi / 3)
    for usable in run.usable:
        if usable.tobytes() in found:
            continue
        given = run.operator * usable[:, None]
        if np.array_equal(wanted, given):
            change, known = np.eye(len(given)), usable
        else:
            change, known = express(wanted, given)
        if run.wraps:
            same = np.trunc(wanted @ given.T / 3)
            listed = same.any(axis=1)
            change[listed], known = same[listed], listed | (known & may_fill)
        found[usable.tobytes()] = change, known
    return [found[usable.tobytes()] for usable in run.usable]


def _check(first: ImportedPhases, run: ImportedPhases) -> None:
    def channels(each: ImportedPhases) -> str:
        low, high, count = *each.wavelength_um[[0, -1]], len(each.wavelength_um)
        return f"{low:.4g} µm" if count == 1 else f"{count} channels of {low:.4g}–{high:.4g} µm"

    if run.wraps != first.wraps:
        raise InputError(
            f"{run.name}: Of it and {first.name}, one holds closure phases and the other kernel "
            "phases. Extract target and calibrators with the same program."
        )
    own, other = run.wavelength_um, first.wavelength_um
    if own.shape != other.shape or not np.allclose(own, other, rtol=0.005, atol=0):
        raise InputError(
            f"{run.name}: It is at {channels(run)}, but {first.name} is at {channels(first)}. "
            "Reduce each filter apart. Of several in one file, choose with kp.extract(instrument=)."
        )


def as_sets(runs: Sequence[ImportedPhases]) -> list[ImageSet]:
    """Return the runs as sets with the observables that all of them have, all channels in one."""
    runs = [_whole_frames(run) for run in runs]
    first = max(runs, key=lambda run: len(run.operator))
    for run in runs:
        _check(first, run)
    if first.usable.size > MAX_OBSERVABLES:
        raise InputError(
            f"{first.name}: It has {first.usable.size:,} phases an epoch, and the limit for a "
            f"calibration is {MAX_OBSERVABLES:,}. Bin its channels, or save fewer to a file."
        )
    if first.wraps:
        sides_m = np.concatenate([first.shape_m, -first.shape_m.sum(axis=1, keepdims=True)], axis=1)
        sides = match_uv(first.uv_m, sides_m.reshape(-1, 2), _SAME_PUPIL, turning=False)[0]
        runs = [_triangles_like(first, run, sides) for run in runs]
    else:
        runs = [_kernel_like(first, run) for run in runs]
    changes = [_changes(first.operator, run) for run in runs]
    known = np.array([[rows for _, rows in channels] for channels in changes])
    common, poorest = np.asarray(known.all(axis=0)), runs[known.sum(axis=(1, 2)).argmin()]
    if not first.operator[common.any(axis=0)].any():
        raise InputError(
            f"{poorest.name}: No phase is usable in it and in all the other sets. Leave it out, "
            "or check that all were extracted with one kernel."
        )
    lost = (
        f"{np.sum(~common)} of {common.size} phases are flagged or missing in some set, and are "
        f"left out of all. {poorest.name} lacks the most."
    )

    channels = np.flatnonzero(common.any(axis=1))
    operators = [first.operator[common[channel]] for channel in channels]
    columns = [operator.any(axis=0) for operator in operators]
    # The calibrations weigh all kernel phases alike, so the rows must be orthonormal.
    bases = [np.eye(len(o)) if first.wraps else _orthonormalising(o) for o in operators]
    operator = block_diagonal(
        [basis @ o[:, used] for basis, o, used in zip(bases, operators, columns, strict=True)]
    )
    projection = np.eye(len(operator))
    if first.wraps:
        projection = block_diagonal([independent_projection(each) for each in operators])
    geometry = hashlib.sha1(first.shape_m.tobytes()).hexdigest()[:12]
    n_columns, sets = [used.sum() for used in columns], []
    for run, change in zip(runs, changes, strict=True):
        values_rad = np.nan_to_num(run.values_rad)
        if run.wraps:
            values_rad = unwrap_about_mean(values_rad)
        steps = {
            c: basis @ change[c][0][common[c]] for c, basis in zip(channels, bases, strict=True)
        }
        noise = None
        if run.stated_rad2 is not None:
            stated = np.nan_to_num(run.stated_rad2, posinf=0, neginf=0)
            if stated.ndim == 3:
                covariance = block_diagonal([s @ stated[c] @ s.T for c, s in steps.items()])
            else:
                kept = np.repeat(common.any(axis=1), values_rad.shape[2])
                whole = block_diagonal(list(steps.values()))
                covariance = whole @ stated[np.ix_(kept, kept)] @ whole.T
            covariance, doubts = _full_rank(projection @ covariance @ projection.T, run)
            noise, run = covariance.copy, run.noting(*doubts)
        made = ImageSet(
            name=run.name,
            values_rad=np.hstack([values_rad[:, c] @ step.T for c, step in steps.items()]),
            uv_m=np.concatenate([run.uv_m[used] for used in columns]),
            wavelength_um=np.repeat(run.wavelength_um[channels], n_columns),
            bandwidth_um=np.repeat(run.bandwidth_um[channels], n_columns),
            operator=operator,
            wraps=run.wraps,
            projection=projection,
            noise=noise,
            setup={MATCHED_TO: geometry, "filter": f"{run.wavelength_um.mean():.4g} µm"},
            notes=(*run.notes, *[lost] * (not common.all())),
            **run.about,
        )
        sets.append(made)
    return sets


def _full_rank(covariance_rad2: np.ndarray, run: ImportedPhases) -> tuple[np.ndarray, list[str]]:
    """Give the combinations for which a file states no error the median of the others'."""
    if run.wraps and run.stated_rad2 is not None and run.stated_rad2.ndim == 3:
        # Built from positive error bars.
        return covariance_rad2, []
    variances, modes = np.linalg.eigh(covariance_rad2)
    if variances[-1] <= 0 or variances[0] < -1e-3 * variances[-1]:
        raise InputError(f"{run.name}: Its covariance has negative variances. Export it again.")
    stated = variances > 1e-7 * np.median(np.abs(np.diag(covariance_rad2)))
    if stated.all():
        return covariance_rad2, []
    filled = np.where(stated, variances, np.median(variances[stated]))
    doubt = "Its covariance gives some combinations no error. They get the median of the others."
    return (modes * filled) @ modes.T, [doubt]


def _orthonormalising(kernel: np.ndarray) -> np.ndarray:
    """Return what makes a kernel's rows orthonormal: the identity if they are."""
    if np.allclose(kernel @ kernel.T, np.eye(len(kernel)), atol=1e-5):
        return np.eye(len(kernel))
    left, singular, _ = np.linalg.svd(kernel, full_matrices=False)
    kept = singular > 1e-6 * singular[0]
    return (left[:, kept] / singular[kept]).T

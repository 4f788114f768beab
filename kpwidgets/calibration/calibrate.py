"""`calibrate`: from image sets to `KernelPhases` (section 4)."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, cast

import numpy as np

from kpwidgets.base.errors import InputError, warn
from kpwidgets.base.recipe import made_by, recipe
from kpwidgets.base.result import plain
from kpwidgets.calibration.amplitudes.calibration import AmplitudeCalibration
from kpwidgets.calibration.check import check_night
from kpwidgets.calibration.diameters import Diameters, as_point_source, check_names
from kpwidgets.calibration.night import Night, Roles, Solution
from kpwidgets.calibration.settings import Settings
from kpwidgets.extraction.image_set import ImageSet, ImageSets, star_key
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.point_sources import ModelLike


def calibrate(
    sets: Iterable[ImageSet],
    method: str = "poise",
    beta: float = 1.0,
    *,
    roles: Roles | None = None,
    centred: bool = True,
    paper_errors: bool = False,
    companions: int = 1,
    max_sep_mas: float | None = None,
    n_nearest: int = 3,
    nearest_by: str = "time",
    calibrator_diameter_mas: Diameters = 0.0,
    check: bool = True,
) -> KernelPhases:
    """Calibrate the target's image sets with the calibrators' (Ireland 2013, section 4).

    If the sets hold amplitudes, the same method calibrates their logarithms, apart from the phases.
    `centred`, `paper_errors` and `companions` apply to the phases alone.

    Parameters
    ----------
    sets : sequence of ImageSet
        From `extract`.
    method : {"poise", "optimised", "nearest", "none"}, default "poise"
        POISE (section 4.3) leaves out the combinations of kernel phases that vary between the
        calibrator sets. "optimised" (4.2) lets each fit choose the weighted sum of calibrators
        that suits its model best. "nearest" (4.1) subtracts the mean of the nearest ones. "none"
        subtracts nothing.
    beta : float, default 1.0
        POISE rejects a mode whose systematic variance exceeds `beta` times its random one.
    roles : dict, optional
        Another role for some sets, by name: "target", "calibrator", or None to leave one out.
    centred : bool, default True
        Whether POISE subtracts the calibrators' mean, as the author's program does. False
        diagonalises X·Xᵀ and subtracts nothing, as the paper's text has it.
    paper_errors : bool, default False
        Whether to give the paper's own errors, which serve to reproduce it and can overstate a
        companion's significance. POISE's are the variance of each target set's frames plus δ².
        "optimised" subtracts the fitted weights and takes them as exact.
    companions : int, default 1
        How many companions the blind fit of "optimised" seeks, to report its weights. 0 gives the
        paper's null model: the weights are fitted to a single star, and are taken as exact.
    max_sep_mas : float, optional
        How far out that fit, and the check of the calibrators, search.
    n_nearest : int, default 3
        How many calibrator sets "nearest" uses for each target set.
    nearest_by : {"time", "sky"}, default "time"
        What "nearest" measures the distance in.
    calibrator_diameter_mas : float or dict, default 0
        The calibrators' diameter as uniform discs, which lowers their amplitudes. A dict gives one
        for each star by its name, and the others are points.
    check : bool, default True
        Whether to warn of the calibrators that `check_calibrators` flags.

    Returns
    -------
    KernelPhases
        A block of phases with a snapshot for each target set, and then one of squared visibilities
        if the sets hold them. ``meta["calibration"]`` holds the settings, the weights and each
        mode's variances.

    Raises
    ------
    InputError
        If the sets lack a target or a calibrator, or cannot calibrate one another. Also if a
        diameter is negative, is for an unknown star, or brings a calibrator's V² under 0.1.

    Examples
    --------
    >>> import kpwidgets as kp
    >>> sets = kp.datasets.simulated_sets()
    >>> data = kp.calibrate(sets, "poise", check=False)
    >>> data.meta["calibration"]["counts"]["n_kernel_phases"]
    28

    The paper's own errors change the weight of the data, and not what is kept.

    >>> kp.calibrate(sets, "poise", paper_errors=True, check=False).n_data == data.n_data
    True
    """
    settings = Settings(
        method=method,
        beta=beta,
        centred=centred,
        paper_errors=paper_errors,
        companions=companions,
        max_sep_mas=max_sep_mas,
        n_nearest=n_nearest,
        nearest_by=nearest_by,
        calibrator_diameter_mas=calibrator_diameter_mas,
    )
    night = _night(sets, roles, settings)
    solution = settings.solver(night).solve(night.target_means_rad)
    if check and settings.method != "none":
        checked = check_night(night, max_sep_mas)
        solution = replace(solution, notes=(*solution.notes, *checked.notes))
    data = as_data(night, solution, _calibrate_amplitudes(night, settings), settings)

    # The sets' own notes come first, and were given when the sets were extracted.
    n_notes_of_sets = len(ImageSets(night.sets).notes)
    warn(*data.notes[n_notes_of_sets:])

    arguments = settings.changed_from_default()
    arguments |= {"method": settings.method, "roles": dict(roles) if roles else None}
    return made_by(data, recipe("calibrate", sets, **arguments))


def _night(sets: Iterable[ImageSet], roles: Roles | None, settings: Settings) -> Night:
    """Return the sets in their roles, with the calibrators' diameters taken out."""
    listed = list(sets) if isinstance(sets, Iterable) else sets
    night = Night.of(listed, roles)
    diameters = settings.calibrator_diameter_mas
    # A calibrator that `roles` leaves out may keep its diameter.
    by_own_role = [each for each in listed if each.role == "calibrator"]
    check_names(diameters, [each.star for each in (*night.calibrators, *by_own_role)])
    return Night(night.targets, [as_point_source(each, diameters) for each in night.calibrators])


def _calibrate_amplitudes(night: Night, settings: Settings) -> AmplitudeCalibration | None:
    if all(each.amplitudes is None for each in night.sets):
        return None
    return AmplitudeCalibration(night, settings)


def as_data(
    night: Night, solution: Solution, amplitudes: AmplitudeCalibration | None, settings: Settings
) -> KernelPhases:
    """Return the phases and any amplitudes as data, with the settings and inputs in `meta`."""
    stars = _target_names(night)
    notes = [*ImageSets(night.sets).notes, *solution.notes]
    if len(stars) > 1:
        notes.append(f"The target's sets name different stars: {', '.join(stars)}.")

    n_kernel_phases = night.first.n_kernel_phases
    about = {
        **asdict(settings),
        "counts": {
            "n_target_sets": len(night.targets),
            "n_calibrator_sets": len(night.calibrators),
            "n_kernel_phases": n_kernel_phases,
            "n_rejected": n_kernel_phases - len(solution.projection),
        },
        "targets": [each.name for each in night.targets],
        "calibrators": [each.name for each in night.calibrators],
        **solution.about,
    }
    blocks = [solution.block()]
    if amplitudes is not None:
        blocks.append(amplitudes.block)
        notes += amplitudes.notes
        about["amplitudes"] = amplitudes.about
    dropped = Counter(f"frames {reason}" for each in night.targets for _, reason in each.rejected)
    return KernelPhases(
        blocks=tuple(blocks),
        target=" + ".join(stars),
        simulated=any(each.simulated for each in night.sets),
        dropped=dict(dropped),
        notes=tuple(notes),
        meta=plain({"calibration": about, "sets": [each.to_dict() for each in night.sets]}),
    )


def _target_names(night: Night) -> list[str]:
    """Return the stars that the target's sets name. Case, spaces and punctuation do not count."""
    by_letters = {}
    for each in night.targets:
        if each.star:
            by_letters[star_key(each.star)] = each.star
    return list(by_letters.values())


class Recalibration:
    """A calibration that can be run again with a signal added to the target, for an injection.

    Parameters
    ----------
    sets : sequence of ImageSet
        From `extract`.
    options : dict
        The other arguments of `calibrate`, by name.

    Attributes
    ----------
    settings : Settings
        The options, checked.
    night : Night
        The sets in their roles.
    solution : Solution
        The calibration of the phases, with nothing added.
    amplitudes : AmplitudeCalibration or None
        That of the amplitudes, if the sets hold them.
    data : KernelPhases
        Both, as `calibrate` returns them with ``check=False``.
    """

    def __init__(self, sets: Iterable[ImageSet], options: Mapping[str, Any]) -> None:
        chosen = {name: value for name, value in options.items() if name not in ("roles", "check")}
        for name in chosen:
            if name not in asdict(Settings()):
                raise InputError(f"Unknown option {name!r}. The options are calibrate's.")
        self.settings = Settings(**chosen)
        self.night = _night(sets, options.get("roles"), self.settings)
        self._solver = self.settings.solver(self.night)
        self.solution = self._solver.solve(self.night.target_means_rad)
        self.amplitudes = _calibrate_amplitudes(self.night, self.settings)
        self.data = as_data(self.night, self.solution, self.amplitudes, self.settings)

    def signal_rad(self, companions: ModelLike) -> np.ndarray:
        """Return the phases of companions, shape (n_target_sets, n_observables)."""
        return np.array(list(self.data._observables(companions))[: len(self.night.targets)])

    def squared_visibilities(self, model: ModelLike) -> np.ndarray:
        """Return a model's V², shape (n_target_sets, n_baselines), for sets with amplitudes."""
        return 1 + np.array(list(self.data._observables(model))[len(self.night.targets) :])

    def with_added(self, signal_rad: np.ndarray) -> Solution:
        """Add a `signal_rad` to the target sets' means, and calibrate again."""
        return self._solver.solve(self.night.target_means_rad + signal_rad)

    def with_injected(self, added: ModelLike, removed: ModelLike = None) -> KernelPhases:
        """Put a model in the target's phases and amplitudes, and calibrate again.

        Parameters
        ----------
        added : Companion, several, a fit or a scene
            What to inject.
        removed : Companion, several, a fit or a scene, optional
            What the target is known to have, which is taken out first.

        Returns
        -------
        KernelPhases
            The calibrated data, without its notes and `meta`.
        """
        signal_rad = self.signal_rad(added) - self.signal_rad(removed)
        blocks = [self.with_added(signal_rad).block()]
        if self.amplitudes is not None:
            of_models = self.squared_visibilities(added), self.squared_visibilities(removed)
            blocks.append(self.amplitudes.with_source(*of_models))
        return KernelPhases(tuple(blocks))


def data_and_recalibration(
    data: KernelPhases | Sequence[ImageSet], options: Mapping[str, Any] | None
) -> tuple[KernelPhases, Recalibration | None]:
    """Calibrate `data` if it is image sets, for an analysis that takes either those or phases.

    Parameters
    ----------
    data : KernelPhases or sequence of ImageSet
        What the user gave. Anything else is returned as it is, for the analysis to refuse.
    options : dict or None
        Arguments of `calibrate`.

    Returns
    -------
    data : KernelPhases
        The calibrated phases.
    recalibration : Recalibration or None
        Their calibration, if it was done here.
    """
    if isinstance(data, list | tuple) and data and not isinstance(data[0], KernelPhases):
        recalibration = Recalibration(data, options or {})
        return recalibration.data, recalibration
    return cast(KernelPhases, data), None

"""A calibration's throughput: how much of a companion's signal it leaves, by injection."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.base.jobs import map_in_order, progress_bar
from kpwidgets.base.result import Result, plain
from kpwidgets.base.sky import dmag_of, offsets_mas
from kpwidgets.calibration.calibrate import Recalibration
from kpwidgets.calibration.night import Roles
from kpwidgets.extraction.image_set import ImageSet
from kpwidgets.fitting.search_range import choose_range
from kpwidgets.limits.sensitivity import flux_errors
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.point_sources import (
    PARAMETERS,
    Background,
    Companion,
    CompanionsLike,
    as_companions,
)

# By default the companions lie on a spiral, from where the sensitivity levels off to just inside
# the edge of the range. Steps of the golden angle spread them evenly.
_N_INJECTED = 12
_INNERMOST_RESOLUTIONS = 0.75
_OUTERMOST_FRACTION = 0.95
_GOLDEN_ANGLE_DEG = 137.5
# Each is bright enough for a blind search to find it, and fainter than the star.
_SIGMA_INJECTED = 8
_MOST_FLUX_RATIO = 0.5
_NO_SIGNAL_RAD = 1e-14  # rounding error


@dataclass(frozen=True, eq=False, repr=False)
class Survival(Result):
    """The result of `signal_survival`: a calibration's throughput.

    Attributes
    ----------
    label : str
        The name of the data.
    method : str
        The calibration's method.
    injected : tuple of Companion
        The companions that were added, one at a time.
    fractions : ndarray, shape (len(injected),)
        The throughput for each: the change in the calibrated phases along its signal, over that
        signal. What lies in rejected modes counts as lost.
    simulated : bool
        Whether the data is simulated.
    notes : tuple of str
        Warnings about the result.
    amplitude_fractions : ndarray, shape (len(injected),), or None
        The same as `fractions` for the squared visibilities, if the sets hold them.
    """

    label: str
    method: str
    injected: tuple[Companion, ...]
    fractions: np.ndarray
    simulated: bool
    notes: tuple[str, ...] = ()
    amplitude_fractions: np.ndarray | None = None

    @property
    def fraction(self) -> float:
        """The mean of `fractions`."""
        return float(self.fractions.mean())

    def summary(self) -> str:
        """Describe the throughput in a line.

        Returns
        -------
        str
            Its mean and its range.
        """
        text = (
            f"{self.label}, {self.method}: {self.fraction:.0%} of an injected companion's signal "
            f"survives ({self.fractions.min():.0%} to {self.fractions.max():.0%} in "
            f"{len(self.fractions)} trials)."
        )
        if self.amplitude_fractions is not None:
            in_amplitudes = self.amplitude_fractions.mean()
            text += f" That is in the phases. In the amplitudes {in_amplitudes:.0%} survives."
        return text

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain values.

        Returns
        -------
        dict
            The attributes and `fraction`, with a dictionary for each companion.
        """
        names = ["label", "method", "fraction", "fractions", "simulated"]
        if self.amplitude_fractions is not None:
            names.append("amplitude_fractions")
        injected = [asdict(companion) for companion in self.injected]
        return plain({name: getattr(self, name) for name in names} | {"injected": injected})

    def _columns(self) -> dict[str, Any]:
        columns = {name: [getattr(each, name) for each in self.injected] for name in PARAMETERS}
        fractions = {"fraction": self.fractions}
        if self.amplitude_fractions is not None:
            fractions["amplitude_fraction"] = self.amplitude_fractions
        return {**columns, **fractions}


def signal_survival(
    sets: Iterable[ImageSet],
    method: str = "poise",
    beta: float = 1.0,
    *,
    inject: CompanionsLike = None,
    roles: Roles | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    **options: float | str | Mapping[str, float] | None,
) -> Survival:
    """Measure a calibration's throughput: add companions to the target, and see what is left.

    Each companion is added alone to the target's sets, which are then calibrated again. For
    optimised weighting it measures what the fitted weights absorb, which a fit allows for.
    If the sets hold amplitudes, those get a throughput of their own.

    Parameters
    ----------
    sets : sequence of ImageSet
        From `extract`.
    method : str, default "poise"
        The calibration, as for `calibrate`.
    beta : float, default 1.0
        POISE's threshold, as for `calibrate`.
    inject : Companion or sequence of Companion, optional
        By default twelve, spread over the field, at eight times the error of the flux ratio.
    roles : dict, optional
        Other roles for some sets, as for `calibrate`.
    executor : concurrent.futures.Executor, optional
        Runs the injections in parallel.
    progress : bool, default True
        Whether to show a progress bar.
    **options
        Further arguments of `calibrate`.

    Returns
    -------
    Survival
        The fraction of each companion's signal that is left.

    Examples
    --------
    Nearest neighbours are chosen without a look at the target, so they leave all of its signal.

    >>> import kpwidgets as kp
    >>> sets = kp.datasets.simulated_sets()
    >>> round(kp.signal_survival(sets, "nearest", progress=False).fraction, 3)
    1.0
    """
    chosen = {"method": method, "beta": beta, "roles": roles, **options}
    if method in ("optimised", "optimized"):
        chosen["paper_errors"] = True  # so that the fitted weights are subtracted
    recalibration = Recalibration(sets, chosen)
    data = recalibration.data
    settings = recalibration.settings
    injected = as_companions(inject) or _spiral(data, settings.max_sep_mas)
    signals_rad = [recalibration.signal_rad(companion) for companion in injected]
    if not all(np.abs(signal_rad).max() > _NO_SIGNAL_RAD for signal_rad in signals_rad):
        raise InputError("A companion to inject gives no signal. Move it, or make it brighter.")

    measured = map_in_order(partial(_throughput, recalibration), signals_rad, executor)
    fractions = np.array(list(progress_bar(measured, "Injecting", len(injected), progress)))
    of_amplitudes = None
    if recalibration.amplitudes is not None:
        signals = map(recalibration.squared_visibilities, injected)
        of_amplitudes = np.array(list(map(recalibration.amplitudes.throughput, signals)))
    return Survival(
        data.label, settings.method, injected, fractions, data.simulated, (), of_amplitudes
    )


def _spiral(data: KernelPhases, max_sep_mas: float | None) -> tuple[Companion, ...]:
    """Return companions spread over the field, each bright enough to be found."""
    search_range = choose_range(data, None, max_sep_mas)
    edge_mas = search_range.max_sep_mas
    inner_mas = min(_INNERMOST_RESOLUTIONS * search_range.resolution_mas, edge_mas / 2)
    sep_mas = np.linspace(inner_mas, _OUTERMOST_FRACTION * edge_mas, _N_INJECTED)
    pa_deg = _GOLDEN_ANGLE_DEG * np.arange(_N_INJECTED)
    errors = flux_errors(Background(data._white), search_range, offsets_mas(sep_mas, pa_deg))
    dmag = dmag_of(np.minimum(_SIGMA_INJECTED * errors, _MOST_FLUX_RATIO))
    return tuple(Companion(*source) for source in np.column_stack([sep_mas, pa_deg, dmag]).tolist())


def _throughput(recalibration: Recalibration, signal_rad: np.ndarray) -> float:
    """Return the fraction of one signal that the calibration leaves."""
    after = recalibration.with_added(signal_rad)
    change_rad = (after.values_rad - recalibration.solution.values_rad) @ after.projection.T
    kept_signal_rad = signal_rad @ after.projection.T
    whole_signal_rad = signal_rad @ recalibration.night.first.projection.T
    return float(np.vdot(change_rad, kept_signal_rad) / np.sum(whole_signal_rad**2))

"""How much of a companion's signal a calibration leaves, measured by injection (section 4)."""

from collections.abc import Mapping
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
from kpwidgets.fitting.search_range import choose_range
from kpwidgets.limits.sensitivity import flux_errors
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.point_sources import Companion, Scene, as_companions

_N_INJECTED = 12
_SIGMA_INJECTED = 8


@dataclass(frozen=True, eq=False, repr=False)
class Survival(Result):
    """The result of `signal_survival`.

    Attributes
    ----------
    injected : tuple of Companion
    fractions : ndarray
        For each, the change in the calibrated phases along its signal, over that signal.
        What lies in rejected modes counts as lost.
    """

    label: str
    method: str
    injected: tuple[Companion, ...]
    fractions: np.ndarray
    simulated: bool
    notes: tuple[str, ...] = ()

    @property
    def fraction(self) -> float:
        """The mean of `fractions`."""
        return float(self.fractions.mean())

    def summary(self) -> str:
        return (
            f"{self.label}, {self.method}: {self.fraction:.0%} of an injected companion's signal "
            f"survives ({self.fractions.min():.0%} to {self.fractions.max():.0%} in "
            f"{len(self.fractions)} trials)."
        )

    def to_dict(self) -> dict[str, Any]:
        names = ("label", "method", "fraction", "fractions", "simulated")
        injected = [asdict(companion) for companion in self.injected]
        return plain({name: getattr(self, name) for name in names} | {"injected": injected})

    def _columns(self) -> dict[str, Any]:
        names = ("sep_mas", "pa_deg", "dmag")
        return {n: [getattr(c, n) for c in self.injected] for n in names} | {
            "fraction": self.fractions
        }


def _spiral(data: KernelPhases, max_sep_mas: float | None) -> tuple[Companion, ...]:
    """Return companions spread over the field, each bright enough to be found."""
    field = choose_range(data, None, max_sep_mas)
    inner_mas = min(0.75 * field.resolution_mas, field.max_sep_mas / 2)
    sep_mas = np.linspace(inner_mas, 0.95 * field.max_sep_mas, _N_INJECTED)
    pa_deg = 137.5 * np.arange(_N_INJECTED)
    errors = flux_errors(Scene(data._white), field, offsets_mas(sep_mas, pa_deg))
    dmag = dmag_of(np.minimum(_SIGMA_INJECTED * errors, 0.5))
    return tuple(Companion(*source) for source in np.column_stack([sep_mas, pa_deg, dmag]).tolist())


def _fraction(again: Recalibration, signal_rad: np.ndarray) -> float:
    after = again.with_added(signal_rad)
    change_rad = (after.values_rad - again.solution.values_rad) @ after.projection.T
    whole_rad = signal_rad @ again.night.first.projection.T
    return float(np.vdot(change_rad, signal_rad @ after.projection.T) / np.sum(whole_rad**2))


def signal_survival(
    sets: Any,
    method: str = "poise",
    beta: float = 1.0,
    *,
    inject: Any = None,
    roles: Mapping[str, str | None] | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    **options: Any,
) -> Survival:
    """Add companions to the target's sets, one at a time, calibrate again, and see what is left.

    Parameters
    ----------
    sets, method, beta, roles, **options
        As for `calibrate`.
    inject : Companion, or several, optional
        By default twelve, spread over the field, at eight times the error of the flux ratio.
    """
    again = Recalibration(sets, {"method": method, "beta": beta, "roles": roles, **options})
    data, settings = again.data, again.settings
    injected = as_companions(inject) or _spiral(data, settings.max_sep_mas)
    signals_rad = [again.signal_rad(companion) for companion in injected]
    if not all(np.abs(signal_rad).max() > 1e-14 for signal_rad in signals_rad):
        raise InputError("A companion to inject gives no signal. Move it, or make it brighter.")
    done = map_in_order(partial(_fraction, again), signals_rad, executor)
    fractions = np.array(list(progress_bar(done, "Injecting", len(injected), progress)))
    return Survival(data.label, settings.method, injected, fractions, data.simulated)

"""Try a calibration in full, so that the methods can be compared on one night."""

from dataclasses import dataclass

from kpwidgets.fitting.companions import CompanionFit
from kpwidgets.limits.contrast import ContrastCurve
from kpwidgets.limits.signal_survival import Survival
from kpwidgets.phases.kernel_phases import KernelPhases


@dataclass(frozen=True)
class Trial:
    """What one method gives. If it fails, `error` says why and the rest is None.

    `fit` is the best single companion, and `curve` the 5σ limit, less that if it is clear.
    `survival` is by far the slowest, so it is None until all the methods have the rest.
    """

    data: KernelPhases | None = None
    fit: CompanionFit | None = None
    curve: ContrastCurve | None = None
    survival: Survival | None = None
    error: str = ""

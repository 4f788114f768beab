"""Aperture masking and kernel phase in Jupyter, after Ireland 2013 (MNRAS 433, 1718)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from kpwidgets.base.errors import InputError, KpwidgetsWarning
from kpwidgets.base.result import presenters as _presenters
from kpwidgets.extraction.frames import Frames
from kpwidgets.fitting.companions import CompanionFit, fit_companions
from kpwidgets.fitting.mcmc import Sampler, sample
from kpwidgets.fitting.posterior import Posterior, Priors
from kpwidgets.limits.contrast import ContrastCurve, contrast_curve
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.point_sources import Companion
from kpwidgets.prediction.observation import Observation
from kpwidgets.pupils.pupil import Pupil
from kpwidgets.pupils.pupil import loaders as _loaders
from kpwidgets.pupils.telescope import Filter, Telescope

if TYPE_CHECKING:
    from kpwidgets import datasets
    from kpwidgets.calibration.calibrate import calibrate
    from kpwidgets.calibration.check import CalibratorCheck, Verdict, check_calibrators
    from kpwidgets.core import phase_errors as theory
    from kpwidgets.extraction.cleaning import clean_frames
    from kpwidgets.extraction.image_set import ImageSet, ImageSets
    from kpwidgets.fitting.companions import Evidence, Rival
    from kpwidgets.fitting.detection_map import DetectionMap
    from kpwidgets.fitting.model_fit import ModelFit, fit_model
    from kpwidgets.fitting.ring import fit_ring
    from kpwidgets.imaging.maxent import maxent
    from kpwidgets.imaging.sky_image import SkyImage
    from kpwidgets.io.extract import extract
    from kpwidgets.io.frames.read import read_frames
    from kpwidgets.io.frames.write import write_frames
    from kpwidgets.io.mask_table import write_mask
    from kpwidgets.io.read import read
    from kpwidgets.io.results import write_image, write_table
    from kpwidgets.io.write import write
    from kpwidgets.limits.bootstrap import Bootstrap, bootstrap
    from kpwidgets.limits.comparison import Trial
    from kpwidgets.limits.signal_survival import Survival, signal_survival
    from kpwidgets.phases.blocks import Block, Snapshot
    from kpwidgets.phases.ring import Ring
    from kpwidgets.prediction.aberrations import Kolmogorov, Sinusoid
    from kpwidgets.prediction.budget import ErrorBudget, Term, error_budget
    from kpwidgets.prediction.mask_search import optimise_mask
    from kpwidgets.prediction.simulate import simulate
    from kpwidgets.prediction.simulate_night import simulate_night
    from kpwidgets.surveys import Survey, survey
    from kpwidgets.widgets.designer.view import MaskDesigner
    from kpwidgets.widgets.explorer.view import ContrastExplorer
    from kpwidgets.widgets.fitter.view import CompanionFitter
    from kpwidgets.widgets.imager.view import ImageExplorer
    from kpwidgets.widgets.selector.view import CalibratorSelector
    from kpwidgets.widgets.workbench.view import Workbench

__version__ = "0.1.0"

__all__ = [
    "Block",
    "Bootstrap",
    "CalibratorCheck",
    "CalibratorSelector",
    "Companion",
    "CompanionFit",
    "CompanionFitter",
    "ContrastCurve",
    "ContrastExplorer",
    "DetectionMap",
    "ErrorBudget",
    "Evidence",
    "Filter",
    "Frames",
    "ImageExplorer",
    "ImageSet",
    "ImageSets",
    "InputError",
    "KernelPhases",
    "Kolmogorov",
    "KpwidgetsWarning",
    "MaskDesigner",
    "ModelFit",
    "Observation",
    "Posterior",
    "Priors",
    "Pupil",
    "Ring",
    "Rival",
    "Sampler",
    "Sinusoid",
    "SkyImage",
    "Snapshot",
    "Survey",
    "Survival",
    "Telescope",
    "Term",
    "Trial",
    "Verdict",
    "Workbench",
    "bootstrap",
    "calibrate",
    "check_calibrators",
    "clean_frames",
    "contrast_curve",
    "datasets",
    "error_budget",
    "extract",
    "fit_companions",
    "fit_model",
    "fit_ring",
    "maxent",
    "optimise_mask",
    "read",
    "read_frames",
    "sample",
    "signal_survival",
    "simulate",
    "simulate_night",
    "survey",
    "theory",
    "write",
    "write_frames",
    "write_image",
    "write_mask",
    "write_table",
]

# Each waits for its first use: many load astropy, matplotlib or the widget libraries.
_LAZY = {
    "Block": "phases.blocks",
    "Snapshot": "phases.blocks",
    "Bootstrap": "limits.bootstrap",
    "CalibratorCheck": "calibration.check",
    "Verdict": "calibration.check",
    "DetectionMap": "fitting.detection_map",
    "Evidence": "fitting.companions",
    "Rival": "fitting.companions",
    "Survey": "surveys",
    "Survival": "limits.signal_survival",
    "Term": "prediction.budget",
    "Trial": "limits.comparison",
    "CalibratorSelector": "widgets.selector.view",
    "CompanionFitter": "widgets.fitter.view",
    "ContrastExplorer": "widgets.explorer.view",
    "ErrorBudget": "prediction.budget",
    "ImageExplorer": "widgets.imager.view",
    "ImageSet": "extraction.image_set",
    "ImageSets": "extraction.image_set",
    "Kolmogorov": "prediction.aberrations",
    "MaskDesigner": "widgets.designer.view",
    "ModelFit": "fitting.model_fit",
    "Ring": "phases.ring",
    "Sinusoid": "prediction.aberrations",
    "SkyImage": "imaging.sky_image",
    "Workbench": "widgets.workbench.view",
    "bootstrap": "limits.bootstrap",
    "calibrate": "calibration.calibrate",
    "check_calibrators": "calibration.check",
    "clean_frames": "extraction.cleaning",
    "error_budget": "prediction.budget",
    "extract": "io.extract",
    "fit_model": "fitting.model_fit",
    "fit_ring": "fitting.ring",
    "maxent": "imaging.maxent",
    "optimise_mask": "prediction.mask_search",
    "read": "io.read",
    "read_frames": "io.frames.read",
    "signal_survival": "limits.signal_survival",
    "simulate": "prediction.simulate",
    "simulate_night": "prediction.simulate_night",
    "survey": "surveys",
    "write": "io.write",
    "write_frames": "io.frames.write",
    "write_image": "io.results",
    "write_mask": "io.mask_table",
    "write_table": "io.results",
}
_LAZY_MODULES = {"datasets": "datasets", "plots": "plots", "theory": "core.phase_errors"}


def __getattr__(name: str) -> Any:
    if name in _LAZY_MODULES:
        return import_module(f"kpwidgets.{_LAZY_MODULES[name]}")
    if name in _LAZY:
        return getattr(import_module(f"kpwidgets.{_LAZY[name]}"), name)
    raise AttributeError(f"module 'kpwidgets' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _on_first_use(module: str, function: str) -> Any:
    return lambda *args, **options: getattr(import_module(module), function)(*args, **options)


_presenters["table"] = _on_first_use("kpwidgets.io.results", "to_table")
_presenters["plot"] = _on_first_use("kpwidgets.plots", "plot")
_loaders["named"] = _on_first_use("kpwidgets.instruments.presets", "named_pupil")
_loaders["presets"] = _on_first_use("kpwidgets.instruments.presets", "preset_names")
_loaders["read"] = _on_first_use("kpwidgets.io.mask_table", "read_mask")
_loaders["name_or_path"] = _on_first_use("kpwidgets.io.mask_table", "find_pupil")

"""Aperture masking and kernel phase in Jupyter, after Ireland 2013 (MNRAS 433, 1718)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from kpwidgets.core.data import KernelPhases
from kpwidgets.core.errors import InputError, KpwidgetsWarning
from kpwidgets.core.fit import CompanionFit, fit_companions
from kpwidgets.core.frames import Frames
from kpwidgets.core.limits import ContrastCurve, contrast_curve
from kpwidgets.core.models import Companion
from kpwidgets.core.observation import Observation
from kpwidgets.core.posterior import Posterior, Priors
from kpwidgets.core.pupil import Pupil
from kpwidgets.core.pupil import loaders as _loaders
from kpwidgets.core.result import presenters as _presenters
from kpwidgets.core.sampler import Sampler, sample
from kpwidgets.core.telescope import Filter, Telescope

if TYPE_CHECKING:
    from kpwidgets import datasets
    from kpwidgets.core import theory
    from kpwidgets.core.aberrations import Kolmogorov, Sinusoid
    from kpwidgets.core.blocks import Block, Snapshot
    from kpwidgets.core.bootstrap import Bootstrap, bootstrap
    from kpwidgets.core.budget import ErrorBudget, Term, error_budget
    from kpwidgets.core.calibrate import calibrate
    from kpwidgets.core.calibrator_check import CalibratorCheck, Verdict, check_calibrators
    from kpwidgets.core.cleaning import clean_frames
    from kpwidgets.core.fit import Evidence, Rival
    from kpwidgets.core.image_set import ImageSet, ImageSets
    from kpwidgets.core.maxent import maxent
    from kpwidgets.core.model_fit import ModelFit, fit_model
    from kpwidgets.core.night import simulate_night
    from kpwidgets.core.optimise import optimise_mask
    from kpwidgets.core.ring import Ring, fit_ring
    from kpwidgets.core.scan import DetectionMap
    from kpwidgets.core.simulate import simulate
    from kpwidgets.core.sky_image import SkyImage
    from kpwidgets.core.survival import Survival, signal_survival
    from kpwidgets.io.extract import extract
    from kpwidgets.io.mask_table import write_mask
    from kpwidgets.io.read import read
    from kpwidgets.io.read_frames import read_frames
    from kpwidgets.io.survey import Survey, survey
    from kpwidgets.io.tables import write_table
    from kpwidgets.io.write import write
    from kpwidgets.io.write_frames import write_frames
    from kpwidgets.io.write_image import write_image
    from kpwidgets.widgets.designer import MaskDesigner
    from kpwidgets.widgets.explorer import ContrastExplorer
    from kpwidgets.widgets.fitter import CompanionFitter
    from kpwidgets.widgets.imager import ImageExplorer
    from kpwidgets.widgets.selector import CalibratorSelector
    from kpwidgets.widgets.selector_trials import Trial
    from kpwidgets.widgets.workbench import Workbench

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
    "Block": "core.blocks",
    "Snapshot": "core.blocks",
    "Bootstrap": "core.bootstrap",
    "CalibratorCheck": "core.calibrator_check",
    "Verdict": "core.calibrator_check",
    "DetectionMap": "core.scan",
    "Evidence": "core.fit",
    "Rival": "core.fit",
    "Survey": "io.survey",
    "Survival": "core.survival",
    "Term": "core.budget",
    "Trial": "widgets.selector_trials",
    "CalibratorSelector": "widgets.selector",
    "CompanionFitter": "widgets.fitter",
    "ContrastExplorer": "widgets.explorer",
    "ErrorBudget": "core.budget",
    "ImageExplorer": "widgets.imager",
    "ImageSet": "core.image_set",
    "ImageSets": "core.image_set",
    "Kolmogorov": "core.aberrations",
    "MaskDesigner": "widgets.designer",
    "ModelFit": "core.model_fit",
    "Ring": "core.ring",
    "Sinusoid": "core.aberrations",
    "SkyImage": "core.sky_image",
    "Workbench": "widgets.workbench",
    "bootstrap": "core.bootstrap",
    "calibrate": "core.calibrate",
    "check_calibrators": "core.calibrator_check",
    "clean_frames": "core.cleaning",
    "error_budget": "core.budget",
    "extract": "io.extract",
    "fit_model": "core.model_fit",
    "fit_ring": "core.ring",
    "maxent": "core.maxent",
    "optimise_mask": "core.optimise",
    "read": "io.read",
    "read_frames": "io.read_frames",
    "signal_survival": "core.survival",
    "simulate": "core.simulate",
    "simulate_night": "core.night",
    "survey": "io.survey",
    "write": "io.write",
    "write_frames": "io.write_frames",
    "write_image": "io.write_image",
    "write_mask": "io.mask_table",
    "write_table": "io.tables",
}
_LAZY_MODULES = {"datasets": "datasets", "plots": "plots", "theory": "core.theory"}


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


_presenters["table"] = _on_first_use("kpwidgets.io.tables", "to_table")
_presenters["plot"] = _on_first_use("kpwidgets.plots", "plot")
_loaders["named"] = _on_first_use("kpwidgets.instruments.presets", "named_pupil")
_loaders["presets"] = _on_first_use("kpwidgets.instruments.presets", "preset_names")
_loaders["read"] = _on_first_use("kpwidgets.io.mask_table", "read_mask")
_loaders["name_or_path"] = _on_first_use("kpwidgets.io.mask_table", "find_pupil")

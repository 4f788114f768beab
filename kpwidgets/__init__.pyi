# The public names. `__init__.py` reads this list, and loads each on first use.

import kpwidgets.core.phase_errors

from . import core as core
from . import datasets as datasets
from . import plots as plots
from .base.errors import InputError as InputError
from .base.errors import KpwidgetsWarning as KpwidgetsWarning
from .calibration.calibrate import calibrate as calibrate
from .calibration.check import CalibratorCheck as CalibratorCheck
from .calibration.check import Verdict as Verdict
from .calibration.check import check_calibrators as check_calibrators
from .extraction.cleaning import clean_frames as clean_frames
from .extraction.frames import Frames as Frames
from .extraction.image_set import ImageSet as ImageSet
from .extraction.image_set import ImageSets as ImageSets
from .fitting.companions import CompanionFit as CompanionFit
from .fitting.companions import Evidence as Evidence
from .fitting.companions import Rival as Rival
from .fitting.companions import fit_companions as fit_companions
from .fitting.detection_map import DetectionMap as DetectionMap
from .fitting.mcmc import Sampler as Sampler
from .fitting.mcmc import sample as sample
from .fitting.model_fit import ModelFit as ModelFit
from .fitting.model_fit import fit_model as fit_model
from .fitting.posterior import Posterior as Posterior
from .fitting.posterior import Priors as Priors
from .fitting.ring import fit_ring as fit_ring
from .imaging.maxent import maxent as maxent
from .imaging.sky_image import SkyImage as SkyImage
from .io.extract import extract as extract
from .io.frames.read import read_frames as read_frames
from .io.frames.write import write_frames as write_frames
from .io.mask_table import write_mask as write_mask
from .io.read import read as read
from .io.results import write_image as write_image
from .io.results import write_table as write_table
from .io.write import write as write
from .limits.bootstrap import Bootstrap as Bootstrap
from .limits.bootstrap import bootstrap as bootstrap
from .limits.comparison import Trial as Trial
from .limits.contrast import contrast_curve as contrast_curve
from .limits.curve import ContrastCurve as ContrastCurve
from .limits.null_results import NullTests as NullTests
from .limits.null_results import NullTrial as NullTrial
from .limits.nulls import null_tests as null_tests
from .limits.signal_survival import Survival as Survival
from .limits.signal_survival import signal_survival as signal_survival
from .phases.blocks import Block as Block
from .phases.blocks import Snapshot as Snapshot
from .phases.kernel_phases import KernelPhases as KernelPhases
from .phases.point_sources import Companion as Companion
from .phases.ring import Ring as Ring
from .prediction.aberrations import Kolmogorov as Kolmogorov
from .prediction.aberrations import Sinusoid as Sinusoid
from .prediction.budget import ErrorBudget as ErrorBudget
from .prediction.budget import Term as Term
from .prediction.budget import error_budget as error_budget
from .prediction.mask_search import optimise_mask as optimise_mask
from .prediction.observation import Observation as Observation
from .prediction.simulate import simulate as simulate
from .prediction.simulate_night import simulate_night as simulate_night
from .pupils.pupil import Pupil as Pupil
from .pupils.telescope import Filter as Filter
from .pupils.telescope import Telescope as Telescope
from .surveys import Survey as Survey
from .surveys import survey as survey
from .widgets.designer.view import MaskDesigner as MaskDesigner
from .widgets.explorer.view import ContrastExplorer as ContrastExplorer
from .widgets.fitter.view import CompanionFitter as CompanionFitter
from .widgets.imager.view import ImageExplorer as ImageExplorer
from .widgets.selector.view import CalibratorSelector as CalibratorSelector
from .widgets.workbench.view import Workbench as Workbench

__version__: str
theory = kpwidgets.core.phase_errors

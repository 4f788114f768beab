"""The plot that each kind of result draws when its `plot` method is called."""

from functools import singledispatch
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from kpwidgets.base.result import Result
from kpwidgets.calibration.check import CalibratorCheck
from kpwidgets.extraction.frames import Frames
from kpwidgets.extraction.image_set import ImageSet, ImageSets
from kpwidgets.fitting.companions import CompanionFit
from kpwidgets.fitting.comparison import ModelComparison
from kpwidgets.fitting.sampling.posterior import Posterior
from kpwidgets.fitting.scenes.model_fit import ModelFit
from kpwidgets.imaging.sky_image import SkyImage
from kpwidgets.limits.bootstrap import Bootstrap
from kpwidgets.limits.curve import ContrastCurve
from kpwidgets.limits.null_results import NullTests
from kpwidgets.limits.signal_survival import Survival
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.plots.bootstrap import plot_bootstrap
from kpwidgets.plots.budget import plot_budget
from kpwidgets.plots.calibration import (
    plot_calibrator_check,
    plot_image_set,
    plot_sets,
    plot_survival,
)
from kpwidgets.plots.fits import plot_corner, plot_data, plot_detection_map
from kpwidgets.plots.frames import plot_frames
from kpwidgets.plots.image import plot_image
from kpwidgets.plots.limits import plot_contrast_curve, plot_survey
from kpwidgets.plots.models import plot_model_comparison, plot_model_fit
from kpwidgets.plots.nulls import plot_null_tests
from kpwidgets.plots.pupils import plot_pupil
from kpwidgets.prediction.budget import ErrorBudget
from kpwidgets.pupils.pupil import Pupil
from kpwidgets.surveys import Survey


@singledispatch
def plot(result: Result, ax: Axes | None = None, **options: Any) -> Axes | np.ndarray:
    """Draw the usual plot of a result's class, or of the nearest class that it inherits from.

    Parameters
    ----------
    result : Result
        The result. Its class chooses the function, from those registered below.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.
    **options
        Other arguments of that function.

    Returns
    -------
    matplotlib.axes.Axes, or ndarray of them
        The axes that were drawn on. A posterior gives a grid of them.
    """
    raise NotImplementedError(f"A {type(result).__name__} has no plot. Give its class a method.")


plot.register(Bootstrap, plot_bootstrap)
plot.register(CalibratorCheck, plot_calibrator_check)
plot.register(CompanionFit, plot_detection_map)
plot.register(ContrastCurve, plot_contrast_curve)
plot.register(ErrorBudget, plot_budget)
plot.register(Frames, plot_frames)
plot.register(ImageSet, plot_image_set)
plot.register(ImageSets, plot_sets)
plot.register(KernelPhases, plot_data)
plot.register(ModelComparison, plot_model_comparison)
plot.register(ModelFit, plot_model_fit)
plot.register(NullTests, plot_null_tests)
plot.register(Posterior, plot_corner)
plot.register(Pupil, plot_pupil)
plot.register(SkyImage, plot_image)
plot.register(Survey, plot_survey)
plot.register(Survival, plot_survival)

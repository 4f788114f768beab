"""`fit_scene`: fit any scene, with errors that are scaled to its residuals."""

from functools import partial

import numpy as np

from kpwidgets.base.errors import InputError, Seed, check_count, counted, make_rng, warn
from kpwidgets.base.recipe import call_recipe, fixed_seed, made_by
from kpwidgets.fitting.descent import covariance_of
from kpwidgets.fitting.errors.scaling import ScaledErrors, scaling_note
from kpwidgets.fitting.scenes.blind_search import search
from kpwidgets.fitting.scenes.bounds import Bounds, checked_ranges, scene_model
from kpwidgets.fitting.scenes.model import SceneModel
from kpwidgets.fitting.scenes.model_fit import ModelFit, errors_within_bounds
from kpwidgets.phases.kernel_phases import KernelPhases, check_data
from kpwidgets.phases.whitening import Whitened
from kpwidgets.scenes.scene import RESOLVED, STAR, ModelLike, Scene, as_scene

MOST_STARTS = 10_000
_MOST_REWEIGHTINGS = 3  # a rule of thumb; the weights have nearly always settled by then
_NOTABLE_CHI2_RATIO = 3  # new weights that raise the stated χ² by this factor get a note
# A size of 0 has no first-order effect, and its endless error would spread to the other parameters.
# So the covariance lets none stray by more than this many times its range.
_LARGEST_ERROR_RANGES = 100


def fit_scene(
    data: KernelPhases,
    scene: ModelLike,
    bounds: Bounds,
    *,
    n_starts: int = 16,
    resolved_flux: bool = True,
    scale_errors: bool = True,
    seed: Seed = 0,
    progress: bool = True,
) -> ModelFit:
    """Fit some parameters of any scene, from its own values and from many random starts.

    Parameters
    ----------
    data : KernelPhases
        Calibrated closure or kernel phases, with or without squared visibilities.
    scene : Scene, component, sequence of components or fit
        The model. Its values are one of the starts. Those that `bounds` does not name are fixed.
    bounds : dict
        The (low, high) of each parameter to be fitted, by its name in ``scene.parameters``, or one
        number to fix it there. An angle whose bounds span 360° wraps round, as does a
        ``major_axis_deg`` whose bounds span 180°.
    n_starts : int, default 16
        The number of descents in each stage of the search. They start from the best of at least 24
        times as many random draws. With 0 the fit only descends from the scene's own values.
    resolved_flux : bool, default True
        Whether to add a free ``resolved.flux_ratio`` as a nuisance term, if the data has amplitudes
        and the scene has no `ResolvedFlux`.
    scale_errors : bool, default True
        Whether to scale the errors up to what the residuals show, and weight the data by them.
    seed : int, numpy.random.Generator or None, default 0
        The seed of the random draws. None gives different draws each time.
    progress : bool, default True
        Whether to show a progress bar when the fit takes more than a second.

    Returns
    -------
    ModelFit
        The best parameters, with errors from the curvature of χ². Its `scene` is the fitted one.

    Raises
    ------
    InputError
        If `bounds` names a parameter that the scene does not have, goes beyond a parameter's range
        or frees none, or if the data are too few.

    Examples
    --------
    Find a planet beside a disc of known shape, in simulated data.

    >>> import kpwidgets as kp
    >>> disc = kp.Ring(radius_mas=60, inclination_deg=50, pa_deg=330, dmag=3)
    >>> data = kp.datasets.simulated_binary(dmag=30).inject(disc + kp.Companion(150, 100, dmag=4))
    >>> scene = kp.Scene(disc=disc, planet=kp.Companion(100, 0, dmag=6))
    >>> bounds = {"disc.dmag": (1, 6), "planet.dmag": (2, 8)}
    >>> bounds |= {"planet.sep_mas": (80, 200), "planet.pa_deg": (0, 360)}
    >>> (planet,) = kp.fit_scene(data, scene, bounds, progress=False).companions
    >>> round(planet.sep_mas, -1), round(planet.pa_deg, -1), round(planet.dmag)
    (150.0, 100.0, 4)
    """
    white = check_data(data)
    scene = as_scene(scene)
    model = scene_model(scene, bounds, resolved_flux and white.has_amplitudes)
    n_starts = check_count("n_starts", n_starts, 0, MOST_STARTS)
    seed = fixed_seed(seed)
    if white.n_data <= len(model.names):
        noun = "independent observable" if white.has_amplitudes else "independent phase"
        raise InputError(
            f"{data.label} has {counted(white.n_data, noun)}, too few to fix "
            f"{counted(len(model.names), 'parameter')}. Add data, or fix some."
        )

    rng = make_rng(seed)
    model = search(white, model, n_starts, rng, progress)
    least_chi2_reduced = model.residuals(white).chi2_reduced
    scaled = ScaledErrors(white, 1.0)
    if scale_errors:
        model, scaled = _with_measured_errors(white, model, n_starts, rng, progress)
    fit = _result(data, model, scaled, least_chi2_reduced)
    warn(*fit.notes)
    how = call_recipe(
        fit_scene,
        data,
        scene,
        checked_ranges(bounds),
        n_starts=n_starts,
        resolved_flux=resolved_flux,
        scale_errors=scale_errors,
        seed=seed,
    )
    return made_by(fit, how)


def _with_measured_errors(
    white: Whitened, model: SceneModel, n_starts: int, rng: np.random.Generator, progress: bool
) -> tuple[SceneModel, ScaledErrors]:
    """Measure the errors from a fit's residuals, and search again if they ask for other weights."""
    fitted = model.residuals(white)
    if not white.has_amplitudes and fitted.prefers_stated_weights():
        return model, fitted.errors_with_stated_weights()
    for number in range(_MOST_REWEIGHTINGS):
        weighted = fitted.best_weights()
        if weighted is fitted.white:
            break
        # A large shared error now counts for less, which may bring out another minimum.
        model = search(weighted, model, n_starts if number == 0 else 0, rng, progress)
        fitted = model.residuals(weighted)
    if not white.has_amplitudes:
        return model, fitted.errors_with_best_weights()
    scaled = fitted.errors_by_kind()
    return search(scaled.white, model, 0, rng, progress), scaled


def _result(
    data: KernelPhases, model: SceneModel, scaled: ScaledErrors, least_chi2_reduced: float
) -> ModelFit:
    """Return the result for a model at its best fit. The stated weights gave the least χ²."""
    fitted = model.residuals(scaled.white)
    curvature = fitted.slopes.T @ fitted.slopes / scaled.error_scale**2
    curvature += np.diag((_LARGEST_ERROR_RANGES * (model.high - model.low)) ** -2.0)
    covariance = covariance_of(curvature)
    errors = errors_within_bounds(model, covariance)
    parameters = model.scene.parameters
    return ModelFit(
        data,
        name=_name_of(model.scene),
        function=partial(_visibility, model.scene),
        parameters=parameters,
        errors={name: errors.get(name, 0.0) for name in parameters},
        covariance=covariance,
        chi2=fitted.chi2_reduced * (data.n_data - len(model.names)),
        chi2_reduced=fitted.chi2_reduced,
        error_scale=scaled.error_scale,
        notes=tuple(_notes(model, scaled.error_scale, fitted.chi2_reduced, least_chi2_reduced)),
        _model=model,
        _model_covariance=covariance,
        _variances=scaled.white.variances,
    )


def _notes(
    model: SceneModel, error_scale: float, chi2_reduced: float, least_chi2_reduced: float
) -> list[str]:
    """Return the warnings that a fit deserves."""
    notes = []
    if error_scale > 1:
        notes.append(scaling_note(error_scale, chi2_reduced))
    if chi2_reduced > _NOTABLE_CHI2_RATIO * max(least_chi2_reduced, 1):
        notes.append(
            "The fit takes part of the data to be miscalibrated, and does not follow it. With "
            f"scale_errors=False it follows all, for a reduced χ² of {least_chi2_reduced:.3g}. "
            "Check that your conclusions hold for both."
        )
    if model.names_on_a_bound:
        notes.append(
            "These parameters ended on a bound, so their errors are unreliable: "
            f"{', '.join(model.names_on_a_bound)}. Widen their bounds, or fix them."
        )
    return notes


def _name_of(scene: Scene) -> str:
    """Return a name such as "disc + planet"."""
    return " + ".join(name for name in scene.components if name not in (STAR, RESOLVED)) or STAR


def _visibility(
    scene: Scene, u_per_mas: np.ndarray, v_per_mas: np.ndarray, /, **parameters: float
) -> np.ndarray:
    return scene.with_parameters(parameters).visibility(u_per_mas, v_per_mas)

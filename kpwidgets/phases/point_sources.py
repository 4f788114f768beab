"""A star with point-source companions: V = Σ f·exp(−2πi u·x), averaged over each channel.

In the fitting code a set of companions is an array whose last axis is (sep_mas, pa_deg, dmag).
Each function's `white` is the data, as `Whitened`, which gives the n_uv spatial frequencies.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np

from kpwidgets.base.errors import InputError, check_number
from kpwidgets.base.recipe import Recipe, recipe
from kpwidgets.base.sky import flux_ratio_of, offsets_mas, wrap_pa_deg
from kpwidgets.phases import attenuation
from kpwidgets.phases.attenuation import cos_and_sin
from kpwidgets.phases.whitening import Whitened

PARAMETERS = ("sep_mas", "pa_deg", "dmag")
# Fits go no fainter than this flux ratio of 10⁻¹⁰, which stands for no companion at all.
FAINTEST_DMAG = 25.0
# A model may be given values up to these, which lie far beyond anything that can be measured.
LARGEST_DMAG = 100
_LARGEST_SEP_MAS = 1e9
# The Gauss–Legendre nodes at which a visibility function is averaged over a channel.
_CHANNEL_NODES = 5
_LOG_FLUX_PER_MAG = -0.4 * np.log(10)


@dataclass(frozen=True)
class Companion:
    """A point source beside the star, with 1σ errors if it was fitted.

    Parameters
    ----------
    sep_mas : float
        The separation from the star, in milliarcseconds.
    pa_deg : float
        The position angle, in degrees east of north. It is wrapped into [0, 360).
    dmag : float
        How much fainter it is than the star, in magnitudes, from 0 to 100.
    sep_err_mas, pa_err_deg, dmag_err : float, default 0
        The 1σ error of each, in the same unit.

    Examples
    --------
    >>> import kpwidgets as kp
    >>> companion = kp.Companion(sep_mas=100, pa_deg=90, dmag=5)
    >>> round(companion.flux_ratio, 4)
    0.01
    >>> companion.offset_mas.round(1).tolist()
    [100.0, 0.0]
    """

    sep_mas: float
    pa_deg: float
    dmag: float
    sep_err_mas: float = 0.0
    pa_err_deg: float = 0.0
    dmag_err: float = 0.0

    def __post_init__(self) -> None:
        sep_mas = check_number("sep_mas", self.sep_mas, 0, _LARGEST_SEP_MAS)
        pa_deg = float(wrap_pa_deg(check_number("pa_deg", self.pa_deg)))
        dmag = check_number("dmag (the star is the brightest source)", self.dmag, 0, LARGEST_DMAG)
        # The class is frozen, so plain assignment would fail.
        object.__setattr__(self, "sep_mas", sep_mas)
        object.__setattr__(self, "pa_deg", pa_deg)
        object.__setattr__(self, "dmag", dmag)

    @property
    def _recipe(self) -> Recipe:
        return recipe("Companion", self.sep_mas, self.pa_deg, self.dmag)

    @property
    def flux_ratio(self) -> float:
        """The companion's flux over the star's."""
        return float(flux_ratio_of(self.dmag))

    @property
    def offset_mas(self) -> np.ndarray:
        """The position east and north of the star, in milliarcseconds, with shape (2,)."""
        return offsets_mas(self.sep_mas, self.pa_deg)


class HasCompanions(Protocol):
    """A result that holds companions, such as a fit or a posterior."""

    @property
    def companions(self) -> tuple[Companion, ...]:
        """The sources that it found."""


class HasVisibility(Protocol):
    """A model of any shape, such as a `Ring` or a `ModelFit`."""

    def visibility(self, u_per_mas: np.ndarray, v_per_mas: np.ndarray, /) -> np.ndarray:
        """Return the complex visibility at spatial frequencies east and north."""


# What a user may give for point sources, and for any model. None is the star alone.
CompanionsLike = Companion | Iterable[Companion] | HasCompanions | None
ModelLike = CompanionsLike | HasVisibility


def as_companions(sources: CompanionsLike) -> tuple[Companion, ...]:
    """Return the companions of a fit, a posterior, one `Companion`, several, or None."""
    given = getattr(sources, "companions", sources)
    if given is None:
        return ()
    listed: tuple = tuple(given) if isinstance(given, Iterable) else (given,)
    if not all(isinstance(source, Companion) for source in listed):
        raise InputError(
            f"Expected a fit or companions such as Companion(sep_mas, pa_deg, dmag); "
            f"got {type(given).__name__}."
        )
    return listed


def as_parameters(sources: CompanionsLike) -> np.ndarray:
    """Return companions as an array of shape (n, 3), whose columns are `PARAMETERS`."""
    rows = [(each.sep_mas, each.pa_deg, each.dmag) for each in as_companions(sources)]
    return np.reshape(rows, (-1, 3))


def fringes(white: Whitened, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the visibility of sources of unit flux, attenuated by smearing and by the window.

    Parameters
    ----------
    white : Whitened
        The data.
    offsets : ndarray, shape (n, 2)
        The sources' positions east and north of the star, in milliarcseconds.

    Returns
    -------
    real, imaginary : ndarray, shape (n_uv, n)
        The two parts of each source's visibility, in the precision of `offsets`.
    """
    angle_rad = (-2 * np.pi * white.uv_per_mas).astype(offsets.dtype) @ offsets.T
    real, imaginary = cos_and_sin(angle_rad)
    if white.is_smeared:
        smearing = attenuation.smearing(white, angle_rad)
        real *= smearing
        imaginary *= smearing
    if white.is_windowed:
        sep_mas = np.hypot(*offsets.T)
        throughput = attenuation.window_throughput(white, sep_mas).astype(offsets.dtype)
        real *= throughput
        imaginary *= throughput
    return real, imaginary


def visibility(white: Whitened, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the real and imaginary visibility, over the star's, of models (n_models, n, 3)."""
    real = np.ones((white.n_uv, len(parameters)))
    imaginary = np.zeros_like(real)
    # Each pass adds one source to every model.
    for sep_mas, pa_deg, dmag in parameters.transpose(1, 2, 0):
        fringe_real, fringe_imaginary = fringes(white, offsets_mas(sep_mas, pa_deg))
        flux_ratio = flux_ratio_of(dmag)
        real += flux_ratio * fringe_real
        imaginary += flux_ratio * fringe_imaginary
    return real, imaginary


def model_phases(white: Whitened, parameters: np.ndarray) -> np.ndarray:
    """Return the exact Fourier phases of many models at once.

    Parameters
    ----------
    white : Whitened
        The data.
    parameters : ndarray, shape (n_models, n_sources, 3)
        The companions of each model.

    Returns
    -------
    ndarray, shape (n_uv, n_models)
        The phases in radians.
    """
    # For one faint source this is its flux ratio times `core.companion_phase`, as
    # tests/core/test_phases_and_core.py checks. It also holds for several, and for bright ones.
    real, imaginary = visibility(white, parameters)
    return np.arctan2(imaginary, real)


@cache
def _channel_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes, between −1 and 1, and the weights of Gauss–Legendre quadrature."""
    return np.polynomial.legendre.leggauss(count)


def function_phases(white: Whitened, function: Callable[..., np.ndarray]) -> np.ndarray:
    """Return the Fourier phases of any model, averaged over each channel.

    Parameters
    ----------
    white : Whitened
        The data.
    function : callable
        It returns the complex visibility at (u, v), which are in cycles per milliarcsecond.

    Returns
    -------
    ndarray, shape (n_uv, 1)
        The phases in radians.
    """
    nodes, weights = _channel_nodes(_CHANNEL_NODES if white.is_smeared else 1)
    # A channel is a top hat in frequency, as it is for point sources.
    frequency_factors = 1 + np.outer(nodes, white.relative_bandwidth) / 2
    u_per_mas, v_per_mas = (white.uv_per_mas.T[:, None] * frequency_factors).reshape(2, -1)
    values = np.asarray(function(u_per_mas, v_per_mas))
    are_numbers = values.dtype.kind in "fciu"
    if values.shape != u_per_mas.shape or not are_numbers or not np.isfinite(values).all():
        raise InputError(
            "The visibility function must return one finite number for each (u, v). "
            "Check it over the whole range of its parameters."
        )
    return np.angle(weights @ values.reshape(len(nodes), -1))[:, None]


def phases_of(white: Whitened, model: ModelLike) -> np.ndarray:
    """Return the Fourier phases (n_uv, 1) of companions, or of anything with a `visibility`."""
    if hasattr(model, "visibility"):
        return function_phases(white, model.visibility)  # type: ignore[union-attr]
    return model_phases(white, as_parameters(model)[None])


def phases_and_slopes(white: Whitened, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `model_phases` with their derivatives, for least squares.

    Parameters
    ----------
    white : Whitened
        The data.
    parameters : ndarray, shape (n_models, n_sources, 3)
        The companions of each model.

    Returns
    -------
    phases_rad : ndarray, shape (n_uv, n_models)
        The Fourier phases.
    slopes : ndarray, shape (n_uv, n_models, n_sources, 3)
        Their derivatives, in radians per milliarcsecond, per degree and per magnitude.
    """
    shape = (white.n_uv, *parameters.shape[:2])
    sep_mas, pa_deg, dmag = parameters.reshape(-1, 3).T

    # The phase of each source's fringe, and how it changes as the source moves.
    gradient_rad_per_mas = -2 * np.pi * white.uv_per_mas
    angle_per_mas = gradient_rad_per_mas @ offsets_mas(1.0, pa_deg).T
    angle_per_deg = gradient_rad_per_mas @ offsets_mas(np.radians(sep_mas), pa_deg + 90).T
    angle_rad = angle_per_mas * sep_mas

    # Each source's visibility, and its derivative with respect to that phase.
    flux_ratio = flux_ratio_of(dmag)
    cosine, sine = cos_and_sin(angle_rad)
    source = np.empty(angle_rad.shape, dtype=complex)
    source.real = flux_ratio * cosine
    source.imag = flux_ratio * sine
    if white.is_windowed:
        source *= attenuation.window_throughput(white, sep_mas)
    source_per_angle = 1j * source
    if white.is_smeared:
        smearing, smearing_per_angle = attenuation.smearing_and_slope(white, angle_rad)
        source_per_angle = source_per_angle * smearing + source * smearing_per_angle
        source *= smearing

    # A change dV in the total visibility V changes its phase by Im(dV / V). The tiny term keeps
    # that finite where the sources cancel.
    total = 1 + source.reshape(shape).sum(axis=2)
    inverse = (total.conj() / (total.real**2 + total.imag**2 + 1e-30))[..., None]
    phase_per_angle = (source_per_angle.reshape(shape) * inverse).imag
    phase_per_log_flux = (source.reshape(shape) * inverse).imag

    slopes = np.empty((*shape, 3))
    slopes[..., 0] = phase_per_angle * angle_per_mas.reshape(shape)
    slopes[..., 1] = phase_per_angle * angle_per_deg.reshape(shape)
    slopes[..., 2] = phase_per_log_flux * _LOG_FLUX_PER_MAG
    if white.is_windowed:  # a source also loses light to the window as it moves outwards
        loss_per_mas = attenuation.window_loss_per_mas(white, sep_mas)
        slopes[..., 0] -= phase_per_log_flux * loss_per_mas.reshape(-1, *shape[1:])
    return np.arctan2(total.imag, total.real), slopes


class Scene:
    """The star and any known companions, to which one more source is to be added.

    Parameters
    ----------
    white : Whitened
        The data.
    known : ndarray, shape (n_known, 3), optional
        The known companions. By default there are none.

    Attributes
    ----------
    real, imaginary : ndarray, shape (n_uv, 1)
        The scene's visibility, over the star's.
    residuals : ndarray, shape (n_data,)
        The whitened data minus the scene.
    chi2 : float
        The sum of their squares.
    """

    def __init__(self, white: Whitened, known: np.ndarray | None = None) -> None:
        self.white = white
        self.known = np.empty((0, 3)) if known is None else known
        self.real, self.imaginary = visibility(white, self.known[None])
        self.residuals = white.residuals(np.arctan2(self.imaginary, self.real))[:, 0]
        self.chi2 = float(self.residuals @ self.residuals)

    def phase_per_flux(self, offsets: np.ndarray) -> np.ndarray:
        """Return the paper's Φ_m: the Fourier phase of a faint source over its flux ratio.

        Parameters
        ----------
        offsets : ndarray, shape (n, 2)
            The trial positions east and north of the star, in milliarcseconds.

        Returns
        -------
        ndarray, shape (n_uv, n)
            Φ_m in radians, in the precision of `offsets`.
        """
        # This is `core.companion_phase`, with smearing, the window and the known companions.
        # tests/core/test_phases_and_core.py compares the two.
        real, imaginary = fringes(self.white, offsets)
        if not len(self.known):
            return imaginary
        # Im(fringe / V), with V the scene's visibility. The tiny term keeps it finite where V is 0.
        power = self.real**2 + self.imaginary**2 + 1e-12
        scaled_real = (self.real / power).astype(offsets.dtype)
        scaled_imaginary = (self.imaginary / power).astype(offsets.dtype)
        return imaginary * scaled_real - real * scaled_imaginary

    def signals(self, offsets: np.ndarray) -> np.ndarray:
        """Return `phase_per_flux` as whitened observables, (n_data, n): the paper's θ_m,k / σ_k."""
        return self.white.project(self.phase_per_flux(offsets))

    def phases_with(
        self, fringe: tuple[np.ndarray, np.ndarray], flux_ratio: np.ndarray | float
    ) -> np.ndarray:
        """Return the exact Fourier phases of the scene with one more source.

        Parameters
        ----------
        fringe : (ndarray, ndarray), each of shape (n_uv, n)
            The `fringes` of n trial positions.
        flux_ratio : float or ndarray, shape (n,)
            The flux ratio of the source at each position.

        Returns
        -------
        ndarray, shape (n_uv, n)
            The phases in radians.
        """
        real, imaginary = fringe
        return np.arctan2(
            self.imaginary.astype(real.dtype) + flux_ratio * imaginary,
            self.real.astype(real.dtype) + flux_ratio * real,
        )

"""A star with point-source companions: V = Σ f·exp(−2πi u·x), averaged over each channel.

Inside the core a set of companions is an array whose last axis is (sep_mas, pa_deg, dmag).
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol

import numpy as np

from kpwidgets.base.errors import InputError, check_number
from kpwidgets.base.recipe import Recipe, recipe
from kpwidgets.base.sky import flux_ratio_of, offsets_mas, wrap_pa_deg
from kpwidgets.phases.whitening import Whitened

FAINTEST_DMAG = 25.0
PARAMETERS = ("sep_mas", "pa_deg", "dmag")


@dataclass(frozen=True)
class Companion:
    """A point source beside the star, with 1σ errors if it was fitted."""

    sep_mas: float
    pa_deg: float
    dmag: float
    sep_err_mas: float = 0.0
    pa_err_deg: float = 0.0
    dmag_err: float = 0.0

    def __post_init__(self) -> None:
        checked = {
            "sep_mas": check_number("sep_mas", self.sep_mas, 0, 1e9),
            "pa_deg": float(wrap_pa_deg(check_number("pa_deg", self.pa_deg))),
            "dmag": check_number("dmag (the star is the brightest source)", self.dmag, 0, 100),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def _recipe(self) -> Recipe:
        return recipe("Companion", self.sep_mas, self.pa_deg, self.dmag)

    @property
    def flux_ratio(self) -> float:
        """The companion's flux over the star's."""
        return float(flux_ratio_of(self.dmag))

    @property
    def offset_mas(self) -> np.ndarray:
        """The position east and north of the star."""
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


def as_companions(sources: Any) -> tuple[Companion, ...]:
    """Accept a fit, a posterior, one `Companion`, several, or None."""
    sources = getattr(sources, "companions", sources)
    if sources is None:
        return ()
    listed = tuple(sources) if isinstance(sources, Iterable) else (sources,)
    if not all(isinstance(source, Companion) for source in listed):
        raise InputError(
            f"Expected a fit or companions such as Companion(sep_mas, pa_deg, dmag); "
            f"got {type(sources).__name__}."
        )
    return listed


def as_parameters(sources: Any) -> np.ndarray:
    """Return companions as an array of shape (n, 3)."""
    return np.reshape([(c.sep_mas, c.pa_deg, c.dmag) for c in as_companions(sources)], (-1, 3))


def _cos_and_sin(angle_rad: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if angle_rad.dtype == np.float32:
        return np.cos(angle_rad), np.sin(angle_rad)
    # In double precision, one tangent of the half angle is far quicker, and as exact.
    tangent = np.tan(0.5 * angle_rad)
    share = 2 / (1 + tangent * tangent)
    return share - 1, share * tangent


def fringes(white: Whitened, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the real and imaginary visibility, (n_uv, n), of unit sources at `offsets` (n, 2).

    The precision follows that of `offsets`. A top-hat channel smears the fringe by a sinc.
    """
    angle_rad = (-2 * np.pi * white.uv_per_mas).astype(offsets.dtype) @ offsets.T
    real, imaginary = _cos_and_sin(angle_rad)
    if white.smears:
        envelope = _envelope(white, angle_rad)
        real *= envelope
        imaginary *= envelope
    if white.dims:
        left = window_share(white, np.hypot(*offsets.T)).astype(offsets.dtype)
        real *= left
        imaginary *= left
    return real, imaginary


def window_share(white: Whitened, sep_mas: np.ndarray) -> np.ndarray:
    """Return how much of a source's light the window lets through, (n_uv or 1, n)."""
    squared = np.square(sep_mas, dtype=float)
    return np.exp(-np.minimum(white.dimming @ [squared, squared**2], 20))


def _spread_rad(white: Whitened, angle_rad: np.ndarray) -> np.ndarray:
    spread_rad = angle_rad * (white.relative_bandwidth[:, None] / 2).astype(angle_rad.dtype)
    spread_rad += 1e-20  # makes sin(x)/x defined at zero
    return spread_rad


def _envelope(white: Whitened, angle_rad: np.ndarray) -> np.ndarray:
    spread_rad = _spread_rad(white, angle_rad)
    sine = np.sin(spread_rad) if spread_rad.dtype == np.float32 else _cos_and_sin(spread_rad)[1]
    return np.divide(sine, spread_rad, out=sine)


def visibility(white: Whitened, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the real and imaginary visibility, in the star's flux, of models (n_models, n, 3)."""
    real = np.ones((white.n_uv, len(parameters)))
    imaginary = np.zeros_like(real)
    for sep_mas, pa_deg, dmag in parameters.transpose(1, 2, 0):
        fringe_real, fringe_imaginary = fringes(white, offsets_mas(sep_mas, pa_deg))
        flux_ratio = flux_ratio_of(dmag)
        real += flux_ratio * fringe_real
        imaginary += flux_ratio * fringe_imaginary
    return real, imaginary


def model_phases(white: Whitened, parameters: np.ndarray) -> np.ndarray:
    """Return the exact Fourier phases (n_uv, n_models) of models (n_models, n, 3)."""
    real, imaginary = visibility(white, parameters)
    return np.arctan2(imaginary, real)


@cache
def _channel_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(count)


def function_phases(white: Whitened, function: Callable[..., Any]) -> np.ndarray:
    """Return the Fourier phases (n_uv, 1) of a visibility function of (u, v), in cycles per mas."""
    nodes, weights = _channel_nodes(5 if white.smears else 1)
    # A channel is a top hat in frequency, as for the points' sinc.
    u, v = (
        white.uv_per_mas.T[:, None] * (1 + np.outer(nodes, white.relative_bandwidth) / 2)
    ).reshape(2, -1)
    values = np.asarray(function(u, v))
    if values.shape != u.shape or values.dtype.kind not in "fciu" or not np.isfinite(values).all():
        raise InputError(
            "The visibility function must return one finite number for each (u, v). "
            "Check it over the whole range of its parameters."
        )
    return np.angle(weights @ values.reshape(len(nodes), -1))[:, None]


def phases_of(white: Whitened, model: Any) -> np.ndarray:
    """Return the Fourier phases (n_uv, 1) of companions, or of anything with a `visibility`."""
    if hasattr(model, "visibility"):
        return function_phases(white, model.visibility)
    return model_phases(white, as_parameters(model)[None])


def phases_and_slopes(white: Whitened, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `model_phases`, and their derivatives with shape (n_uv, n_models, n, 3)."""
    shape = (white.n_uv, *parameters.shape[:2])
    sep_mas, pa_deg, dmag = parameters.reshape(-1, 3).T
    frequency = -2 * np.pi * white.uv_per_mas
    radial = frequency @ offsets_mas(1.0, pa_deg).T
    tangential = frequency @ offsets_mas(np.radians(sep_mas), pa_deg + 90).T
    angle_rad = radial * sep_mas
    flux_ratio = flux_ratio_of(dmag)
    source = np.empty(angle_rad.shape, dtype=complex)
    source.real, source.imag = (flux_ratio * part for part in _cos_and_sin(angle_rad))
    if white.dims:
        source *= window_share(white, sep_mas)
    per_angle = 1j * source
    if white.smears:
        spread_rad = _spread_rad(white, angle_rad)
        cosine, sine = _cos_and_sin(spread_rad)
        envelope = sine / spread_rad
        fading = (cosine - envelope) / spread_rad
        per_angle = per_angle * envelope + source * (fading * white.relative_bandwidth[:, None] / 2)
        source *= envelope
    total = 1 + source.reshape(shape).sum(axis=2)
    inverse = (total.conj() / (total.real**2 + total.imag**2 + 1e-30))[..., None]
    by_angle = (per_angle.reshape(shape) * inverse).imag
    slopes = np.empty((*shape, 3))
    slopes[..., 0] = by_angle * radial.reshape(shape)
    slopes[..., 1] = by_angle * tangential.reshape(shape)
    by_log_flux = (source.reshape(shape) * inverse).imag
    slopes[..., 2] = by_log_flux * (-0.4 * np.log(10))
    if white.dims:
        fading = white.dimming @ [2 * sep_mas, 4 * sep_mas**3]
        slopes[..., 0] -= by_log_flux * fading.reshape(-1, *shape[1:])
    return np.arctan2(total.imag, total.real), slopes


class Scene:
    """The star and any known companions, to which one more source is to be added."""

    def __init__(self, white: Whitened, known: np.ndarray | None = None) -> None:
        self.white = white
        self.known = np.empty((0, 3)) if known is None else known
        self.real, self.imaginary = visibility(white, self.known[None])
        self.residuals = white.residuals(np.arctan2(self.imaginary, self.real))[:, 0]
        self.chi2 = float(self.residuals @ self.residuals)

    def phase_per_flux(self, offsets: np.ndarray) -> np.ndarray:
        """Return the paper's Φ_m, (n_uv, n): the phase of a faint source over its flux ratio."""
        real, imaginary = fringes(self.white, offsets)
        if not len(self.known):
            return imaginary
        power = self.real**2 + self.imaginary**2 + 1e-12
        base_real, base_imaginary = (
            (part / power).astype(offsets.dtype) for part in (self.real, self.imaginary)
        )
        return imaginary * base_real - real * base_imaginary

    def signals(self, offsets: np.ndarray) -> np.ndarray:
        """Return the whitened signal per unit flux ratio, (n_data, n), of faint sources."""
        return self.white.project(self.phase_per_flux(offsets))

    def phases_with(self, fringe: tuple[np.ndarray, np.ndarray], flux_ratio: Any) -> np.ndarray:
        """Return the exact phases after adding each column of `fringe` at `flux_ratio`."""
        real, imaginary = fringe
        return np.arctan2(
            self.imaginary.astype(real.dtype) + flux_ratio * imaginary,
            self.real.astype(real.dtype) + flux_ratio * real,
        )

"""Phase screens: continuous functions of position in the pupil and of time (section 2.3).

An aberration is any callable ``(x_m, y_m, time_s) -> phase_rad``. Its phase is that at the
filter's central wavelength. It stands for a path difference, so it goes as 1/λ across the band.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from kpwidgets.base.errors import InputError, check_count, check_number, check_positive
from kpwidgets.base.recipe import Recipe, recipe

Aberration = Callable[[np.ndarray, np.ndarray, float], ArrayLike]
# What a user may give for aberrations: one, several or none.
AberrationsLike = Aberration | Iterable[Aberration] | None

# The longest wave of a Kolmogorov screen, in outer scales. Longer waves hold 2% of the variance.
LONGEST_WAVE_OUTER_SCALES = 6

_N_WAVES = 256  # in one Kolmogorov screen: a rule of thumb that trades smoothness against time
_GOLDEN_ANGLE_RAD = np.pi * (3 - np.sqrt(5))
# Third-order errors come from a sinusoid's harmonics up to the third, which must not alias.
_SAMPLES_PER_CYCLE = 5


def von_karman_power(cycles_per_m: np.ndarray, outer_scale_m: float) -> np.ndarray:
    """Return the relative variance of the waves at frequencies f that are evenly spaced in log f.

    The von Kármán spectrum is (f² + L₀⁻²)^(−11/6). Each wave stands for a ring of frequencies,
    whose area goes as f². The simulator's screens and the error budget both use this function.
    """
    return cycles_per_m**2 * (cycles_per_m**2 + outer_scale_m**-2) ** (-11 / 6)


@dataclass(frozen=True)
class Sinusoid:
    """One corrugation of the wavefront, as in Figure 2 of Ireland 2013.

    Parameters
    ----------
    rms_rad : float
        RMS phase. The peak is √2 times as much.
    cycles_per_m : float
        Spatial frequency in the pupil.
    angle_deg : float, default 0
        Direction of the wave vector, from +x towards +y.
    phase_deg : float, default 0
        Phase of the sine at the pupil's centre, at time 0.
    speed_m_s : float, default 0
        Speed at which the crests move along the wave vector. 0 is static.

    Examples
    --------
    A crest lies a quarter of a cycle from the centre.

    >>> import kpwidgets as kp
    >>> wave = kp.Sinusoid(rms_rad=0.1, cycles_per_m=0.5)
    >>> round(float(wave(0.5, 0.0)), 4)
    0.1414
    """

    rms_rad: float
    cycles_per_m: float
    angle_deg: float = 0.0
    phase_deg: float = 0.0
    speed_m_s: float = 0.0

    def __post_init__(self) -> None:
        check_number("rms_rad", self.rms_rad, 0, 1e3)
        check_positive("cycles_per_m", self.cycles_per_m)
        for name in ("angle_deg", "phase_deg", "speed_m_s"):
            check_number(name, getattr(self, name))

    @property
    def _recipe(self) -> Recipe:
        return recipe(
            "Sinusoid",
            self.rms_rad,
            self.cycles_per_m,
            self.angle_deg,
            self.phase_deg,
            speed_m_s=self.speed_m_s or None,
        )

    @property
    def _is_static(self) -> bool:
        return not self.speed_m_s

    @property
    def _step_m(self) -> float:
        return 1 / (_SAMPLES_PER_CYCLE * self.cycles_per_m)

    def __call__(self, x_m: ArrayLike, y_m: ArrayLike, time_s: float = 0.0) -> np.ndarray:
        """Return the phase at some points of the pupil.

        Parameters
        ----------
        x_m, y_m : array_like
            The points' coordinates, which must broadcast together.
        time_s : float, default 0
            The time.

        Returns
        -------
        ndarray
            The phase in radians, in the shape that `x_m` and `y_m` broadcast to.
        """
        angle_rad = np.radians(self.angle_deg)
        along_m = np.multiply(x_m, np.cos(angle_rad)) + np.multiply(y_m, np.sin(angle_rad))
        cycles = self.cycles_per_m * (along_m - self.speed_m_s * time_s) + self.phase_deg / 360
        return np.sqrt(2) * self.rms_rad * np.sin(2 * np.pi * cycles)


@dataclass(frozen=True)
class Kolmogorov:
    """A random screen whose power spectrum goes as f^(−11/3), and is flat beyond an outer scale.

    It is a sum of waves, so it has no grid and no edge.

    Parameters
    ----------
    rms_rad : float
        RMS phase over the whole screen.
    outer_scale_m : float, default 3
        L₀ of the von Kármán spectrum (f² + L₀⁻²)^(−11/6). Adaptive optics makes it short.
    inner_scale_m : float, default 0.2
        The shortest wave.
    wind_m_s : (float, float), default (0, 0)
        Velocity of the frozen screen along x and y.
    drift_time_s : float, optional
        The screen also changes shape, with a correlation of exp(−t²/2τ²) after a time t.
        This is τ. By default the screen keeps its shape.
    seed : int, default 0
        Chooses the screen.

    Examples
    --------
    The wind carries the screen 6 m in 2 s.

    >>> import kpwidgets as kp
    >>> screen = kp.Kolmogorov(rms_rad=0.3, wind_m_s=(3, 0))
    >>> bool(abs(screen(6.0, 0.0, time_s=2) - screen(0.0, 0.0)) < 1e-9)
    True
    """

    rms_rad: float
    outer_scale_m: float = 3.0
    inner_scale_m: float = 0.2
    wind_m_s: tuple[float, float] = (0.0, 0.0)
    drift_time_s: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        check_number("rms_rad", self.rms_rad, 0, 1e3)
        check_positive("inner_scale_m", self.inner_scale_m)
        check_number("outer_scale_m", self.outer_scale_m, self.inner_scale_m, above=True)
        if np.shape(self.wind_m_s) != (2,):
            raise InputError(f"wind_m_s must be a pair, along x and y; got {self.wind_m_s!r}.")
        wind_m_s = tuple(check_number("wind_m_s", speed) for speed in self.wind_m_s)
        object.__setattr__(self, "wind_m_s", wind_m_s)
        if self.drift_time_s is not None:
            check_positive("drift_time_s", self.drift_time_s)
        check_count("seed", self.seed, 0, 2**63)

    @property
    def _recipe(self) -> Recipe:
        return recipe(
            "Kolmogorov",
            self.rms_rad,
            self.outer_scale_m,
            self.inner_scale_m,
            wind_m_s=self.wind_m_s if any(self.wind_m_s) else None,
            drift_time_s=self.drift_time_s,
            seed=self.seed,
        )

    @property
    def _is_static(self) -> bool:
        return self.drift_time_s is None and not any(self.wind_m_s)

    @property
    def _step_m(self) -> float:
        return self.inner_scale_m / 2

    @cached_property
    def _waves(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each wave's vector in rad/m, complex amplitude, and rate in rad/s."""
        rng = np.random.default_rng(self.seed)
        # One wave falls at random in each of equal steps of log f.
        steps = (np.arange(_N_WAVES) + rng.random(_N_WAVES)) / _N_WAVES
        longest_m = LONGEST_WAVE_OUTER_SCALES * self.outer_scale_m
        cycles_per_m = (longest_m / self.inner_scale_m) ** steps / longest_m
        # Steps of the golden angle spread every octave's waves over all directions.
        angle_rad = _GOLDEN_ANGLE_RAD * np.arange(_N_WAVES) + rng.uniform(0, 2 * np.pi)
        vectors = 2 * np.pi * cycles_per_m * np.array([np.cos(angle_rad), np.sin(angle_rad)])

        power = von_karman_power(cycles_per_m, self.outer_scale_m)
        peaks_rad = self.rms_rad * np.sqrt(2 * power / power.sum())
        amplitudes = peaks_rad * np.exp(2j * np.pi * rng.random(_N_WAVES))

        # Rates that are Gaussian with an rms of 1/τ give the correlation exp(−t²/2τ²).
        drift_rad_s = rng.standard_normal(_N_WAVES) / (self.drift_time_s or np.inf)
        wind_rad_s = np.array(self.wind_m_s) @ vectors
        return vectors, amplitudes, drift_rad_s - wind_rad_s

    def __call__(self, x_m: ArrayLike, y_m: ArrayLike, time_s: float = 0.0) -> np.ndarray:
        """Return the phase at some points of the pupil.

        Parameters
        ----------
        x_m, y_m : array_like
            The points' coordinates, which must broadcast together.
        time_s : float, default 0
            The time.

        Returns
        -------
        ndarray
            The phase in radians, in the shape that `x_m` and `y_m` broadcast to.
        """
        vectors, amplitudes, rates_rad_s = self._waves
        waves = amplitudes * np.exp(1j * rates_rad_s * time_s)
        x_m = np.asarray(x_m, dtype=float)
        y_m = np.asarray(y_m, dtype=float)
        if min(x_m.ndim, y_m.ndim) >= 2 and x_m.shape[-2] == 1 and y_m.shape[-1] == 1:
            # A row of x against a column of y is one matrix product.
            along_x = np.exp(1j * vectors[0][:, None] * x_m)
            along_y = np.exp(1j * vectors[1] * y_m)
            return ((waves * along_y) @ along_x).real
        phase_rad = np.zeros(np.broadcast_shapes(x_m.shape, y_m.shape))
        for x_rad_per_m, y_rad_per_m, wave in zip(*vectors, waves, strict=True):
            phase_rad += abs(wave) * np.cos(x_rad_per_m * x_m + y_rad_per_m * y_m + np.angle(wave))
        return phase_rad


def as_aberrations(name: str, aberrations: AberrationsLike) -> tuple[Aberration, ...]:
    """Accept one aberration, several, or None. `name` is the argument that an error names."""
    if aberrations is None:
        return ()
    listed = tuple(aberrations) if isinstance(aberrations, Iterable) else (aberrations,)
    if not all(map(callable, listed)):
        raise InputError(
            f"{name} must be a Sinusoid, a Kolmogorov, a function of (x_m, y_m, time_s), or a "
            f"list of these; got {type(aberrations).__name__}."
        )
    return listed


def is_static(aberration: Aberration) -> bool:
    """Return whether an aberration is known not to change with time."""
    return getattr(aberration, "_is_static", False)


def finest_step_m(aberrations: Iterable[Aberration]) -> float:
    """Return the longest step in the pupil that still resolves the aberrations."""
    return min((getattr(screen, "_step_m", np.inf) for screen in aberrations), default=np.inf)


def total_phase_rad(
    aberrations: Iterable[Aberration], x_m: np.ndarray, y_m: np.ndarray, time_s: float
) -> np.ndarray:
    """Return the sum of the aberrations at points whose coordinates broadcast together."""
    total_rad = np.zeros(np.broadcast_shapes(x_m.shape, y_m.shape))
    for screen in aberrations:
        if isinstance(screen, Sinusoid | Kolmogorov):
            phase_rad = np.asarray(screen(x_m, y_m, time_s))
        else:
            # A user's function may not broadcast, so it gets x and y in the same shape.
            full_x_m, full_y_m = np.broadcast_arrays(x_m, y_m)
            phase_rad = np.asarray(screen(full_x_m, full_y_m, time_s))
        if phase_rad.shape not in ((), total_rad.shape) or phase_rad.dtype.kind not in "fiub":
            raise InputError(
                f"An aberration must return a real phase for each point, of shape "
                f"{total_rad.shape}; got {phase_rad.dtype} of shape {phase_rad.shape}."
            )
        total_rad += phase_rad
    if not np.isfinite(total_rad).all():
        raise InputError("An aberration returned NaN or infinity. Return 0 outside the pupil.")
    return total_rad

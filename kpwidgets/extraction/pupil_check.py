"""Check that the frames' fringes lie where the pupil, the wavelength and the pixel scale put them.

A mirrored or rotated mask still gives phases, but they mean nothing, so the user gets a warning.
Frequencies are complex here, u + iv, in cycles per pixel. Every threshold is a rule of thumb.
"""

import numpy as np
from scipy import fft, ndimage

from kpwidgets.extraction.cutout import Cutout

# A perfect mask's fringes each have 1 / n_holes of the flux. If they reach this share of that, no
# other layout could do much better, and the check ends.
_GOOD_CONTRAST = 0.6
# The layouts that are tried, each also mirrored. The amplitudes repeat after half a rotation.
_TRIAL_ANGLES_DEG = np.arange(-90, 90, 2.0)
_TRIAL_SCALES = 1.04 ** np.arange(-5, 6)
# A layout's score is its mean log amplitude, less a penalty on |log scale|, since a smaller pupil
# gains from the central peak, and a small one on the angle, so that the simplest of equals wins.
_SCALE_PENALTY = 0.3
_DEGREES_PER_UNIT_PENALTY = 2e3
# Another layout is reported if its fringes are this many times stronger, after the penalties.
_LEAST_GAIN = 1.25

# The noise is measured this near the corner of the Fourier plane, in cycles per pixel.
_CORNER_RADIUS = 0.08
# If the pupil reaches beyond this frequency, nothing is left outside it to compare with.
_FINEST_CHECKED = 0.45
# Baselines over this share of the longest must show fringes this many times above the noise.
_LONG_BASELINE_SHARE = 0.6
_LEAST_SIGNAL_TO_NOISE = 1.5
# At this many times the pupil's highest frequency there should be no signal. There is one if the
# amplitude is both this many times the noise and this share of the flux.
_BEYOND_PUPIL = 1.25
_STRAY_SIGNAL_TO_NOISE = 8
_STRAY_SHARE_OF_FLUX = 0.01


class _Spectrum:
    """The rms Fourier amplitude of some windowed cutouts, which can be read at any frequency."""

    def __init__(self, windowed: np.ndarray) -> None:
        self._side = 2 * windowed.shape[-1]  # padded, so that it can be interpolated
        transforms = fft.fft2(windowed, (self._side, self._side))
        self._amplitude = np.sqrt(np.mean(np.abs(transforms) ** 2, axis=0))
        self.flux = self._amplitude[0, 0]

    def log_amplitude(self, frequencies: np.ndarray) -> np.ndarray:
        cells = np.array([frequencies.imag, frequencies.real]) * self._side
        found = ndimage.map_coordinates(self._amplitude, cells, order=1, mode="grid-wrap")
        return np.log(found + 1e-300)


def mismatch(windowed: np.ndarray, cutout: Cutout) -> str | None:
    """Return what is wrong with the pupil, as some cutouts show it.

    Parameters
    ----------
    windowed : ndarray, shape (n_frames, size, size)
        A few cutouts, repaired and multiplied by the window.
    cutout : Cutout
        Gives the pupil and its frequencies.

    Returns
    -------
    str or None
        A warning for the user, or None if the fringes match.
    """
    spectrum = _Spectrum(windowed)
    expected = cutout.frequencies @ [1, 1j]
    if cutout.pupil.n_holes and not cutout.pupil.pitch_m:
        own_score = spectrum.log_amplitude(expected).mean()
        if np.exp(own_score) > _GOOD_CONTRAST * spectrum.flux / cutout.pupil.n_holes:
            return None
        warning = _better_layout(spectrum, expected, own_score)
        if warning:
            return warning
    return _wrong_size(spectrum, expected, cutout)


def _better_layout(spectrum: _Spectrum, expected: np.ndarray, own_score: float) -> str | None:
    """Return a warning if the mask fits clearly better when mirrored, rotated or scaled."""
    handednesses = np.array([expected, -expected.conj()])
    changes = _TRIAL_SCALES[:, None] * np.exp(1j * np.radians(_TRIAL_ANGLES_DEG))
    # The axes are: mirrored or not, scale, angle and baseline.
    log_amplitudes = spectrum.log_amplitude(handednesses[:, None, None] * changes[..., None])
    scale_penalty = _SCALE_PENALTY * np.abs(np.log(_TRIAL_SCALES))[:, None]
    angle_penalty = np.abs(_TRIAL_ANGLES_DEG) / _DEGREES_PER_UNIT_PENALTY
    scores = log_amplitudes.mean(axis=-1) - scale_penalty - angle_penalty
    if not scores.max() > own_score + np.log(_LEAST_GAIN):
        return None

    best = np.unravel_index(scores.argmax(), scores.shape)
    is_mirrored, scale_index, angle_index = best
    code = "pupil"
    if is_mirrored:
        code += ".mirrored()"
    if _TRIAL_ANGLES_DEG[angle_index] != 0:
        code += f".turned({_TRIAL_ANGLES_DEG[angle_index]:g})"
    if _TRIAL_SCALES[scale_index] != 1:
        code += f".scaled({_TRIAL_SCALES[scale_index]:.2f})"
    gain = np.exp(log_amplitudes[best].mean() - own_score)
    return (
        f"The fringes do not match the pupil: they are {gain:.1f} times stronger for {code}. "
        "Check the mask's handedness and angle, the wavelength and the pixel scale."
    )


def _wrong_size(spectrum: _Spectrum, expected: np.ndarray, cutout: Cutout) -> str | None:
    """Return a warning if the fringes end well short of the pupil's edge, or go well beyond it."""
    longest = np.abs(expected).max()
    finest = longest + cutout.cycles_per_m * cutout.pupil.diameter_m.max(initial=0)
    if finest > _FINEST_CHECKED:
        return None
    advice = "Check the pupil, the wavelength and the pixel scale."
    half_circle = np.exp(1j * np.linspace(0, np.pi, 60))
    log_noise = np.median(spectrum.log_amplitude(0.5 + 0.5j + _CORNER_RADIUS * half_circle))

    long_baselines = expected[np.abs(expected) > _LONG_BASELINE_SHARE * longest]
    log_signal = np.median(spectrum.log_amplitude(long_baselines))
    if log_signal < log_noise + np.log(_LEAST_SIGNAL_TO_NOISE):
        return f"The fringes do not match the pupil: its long baselines show only noise. {advice}"

    log_beyond = np.median(spectrum.log_amplitude(_BEYOND_PUPIL * finest * half_circle))
    log_limit = max(
        log_noise + np.log(_STRAY_SIGNAL_TO_NOISE), np.log(_STRAY_SHARE_OF_FLUX * spectrum.flux)
    )
    if log_beyond > log_limit:
        return f"The fringes do not match the pupil: the frames hold finer ones. {advice}"
    return None

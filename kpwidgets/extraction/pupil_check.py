"""Do the fringes in the frames lie where the pupil, the wavelength and the scale put them?"""

import numpy as np
from scipy import fft, ndimage

from kpwidgets.extraction.cutout import Cutout

_BETTER = 1.25  # how much stronger the fringes must be elsewhere


def mismatch(windowed: np.ndarray, cutout: Cutout) -> str | None:
    """Return what is wrong with the pupil, judged by some windowed cutouts, or None."""
    side = 2 * cutout.size
    amplitude = np.sqrt(np.mean(np.abs(fft.fft2(windowed, (side, side))) ** 2, axis=0))
    given = cutout.frequencies @ [1, 1j]

    def strength(frequencies: np.ndarray) -> np.ndarray:
        cells = np.array([frequencies.imag, frequencies.real]) * side
        found = ndimage.map_coordinates(amplitude, cells, order=1, mode="grid-wrap")
        return np.log(found + 1e-300)

    if cutout.pupil.n_holes and not cutout.pupil.pitch_m:
        own = strength(given).mean()
        if np.exp(own) > 0.6 * amplitude[0, 0] / cutout.pupil.n_holes:
            return None  # no other layout could do much better
        angles_deg, scales = np.arange(-90, 90, 2.0), 1.04 ** np.arange(-5, 6)
        moves = scales[:, None] * np.exp(1j * np.radians(angles_deg))
        tried = strength(np.array([given, -given.conj()])[:, None, None] * moves[..., None])
        # A smaller pupil finds the central peak, and of equal answers the simplest is the best.
        scores = (
            tried.mean(axis=-1) - 0.3 * np.abs(np.log(scales))[:, None] - np.abs(angles_deg) / 2e3
        )
        mirrored, scale, angle = np.unravel_index(scores.argmax(), scores.shape)
        if scores.max() > own + np.log(_BETTER):
            change = ".mirrored()" * int(mirrored)
            change += f".turned({angles_deg[angle]:g})" * bool(angles_deg[angle])
            change += f".scaled({scales[scale]:.2f})" * bool(scales[scale] != 1)
            gain = np.exp(tried[mirrored, scale, angle].mean() - own)
            return (
                f"The fringes do not match the pupil: they are {gain:.1f} times stronger for "
                f"pupil{change}. Check the mask's handedness and angle, the wavelength and the "
                "pixel scale."
            )

    finest = np.abs(given).max() + cutout.cycles_per_m * cutout.pupil.diameter_m.max(initial=0)
    turns = np.exp(1j * np.linspace(0, np.pi, 60))
    advice = "Check the pupil, the wavelength and the pixel scale."
    if finest > 0.45:
        return None  # nothing lies beyond the pupil to compare with
    floor = np.median(strength(0.5 + 0.5j + 0.08 * turns))
    outer = np.median(strength(given[np.abs(given) > 0.6 * np.abs(given).max()]))
    if outer < floor + np.log(1.5):
        return f"The fringes do not match the pupil: its long baselines show only noise. {advice}"
    beyond = np.median(strength(1.25 * finest * turns))
    if beyond > max(floor + np.log(8), np.log(0.01 * amplitude[0, 0])):
        return f"The fringes do not match the pupil: the frames hold finer ones. {advice}"
    return None

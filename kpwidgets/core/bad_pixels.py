"""Bad pixels (Ireland 2013, section 2.5).

A pupil passes only some spatial frequencies. The rest of the Fourier plane, the zero region Z,
should be empty. A bad pixel puts power there, so it is given the value that empties Z again.
"""

import numpy as np


def bad_pixel_matrix(bad: np.ndarray, zero_region: np.ndarray) -> np.ndarray:
    """Return B_Z, which takes errors b in the bad pixels to the zero region: f_Z = B_Z·b + ε_Z.

    Parameters
    ----------
    bad, zero_region : ndarray of bool, shape (ny, nx)
        Which pixels are bad, and which frequencies of ``numpy.fft.fft2`` lie in Z.

    Returns
    -------
    ndarray of complex, shape (n_zero, n_bad)
        B_Z. Each column is the Fourier transform of one pixel, exp(−2πi·u·x_b).

    Examples
    --------
    >>> bad, zero_region = np.array([[[False, True, False, False]], [[False, True, True, False]]])
    >>> np.allclose(bad_pixel_matrix(bad, zero_region), [[-1j], [-1]])
    True
    """
    cycles_per_pixel = np.argwhere(zero_region) / zero_region.shape
    return np.exp(-2j * np.pi * cycles_per_pixel @ np.argwhere(bad).T)


def correct_bad_pixels(image: np.ndarray, bad: np.ndarray, zero_region: np.ndarray) -> np.ndarray:
    """Return the image with b = B_Z⁺·f_Z subtracted from its bad pixels.

    B_Z⁺ = (B_Z*·B_Z)⁻¹·B_Z* is the pseudo-inverse, so b is the least-squares solution.

    Parameters
    ----------
    image : ndarray, shape (ny, nx)
        One frame, with any finite values in its bad pixels.
    bad, zero_region : ndarray of bool, shape (ny, nx)
        As for `bad_pixel_matrix`.

    Returns
    -------
    ndarray, shape (ny, nx)
        The corrected frame.

    Examples
    --------
    One fringe fills the frequencies 0 and ±1 of a row of pixels. A dead pixel gets its value back.

    >>> fringe = 1 + np.cos(2 * np.pi * np.arange(8) / 8)[None]
    >>> bad = np.arange(8)[None] == 0
    >>> zero_region = np.abs(np.fft.fftfreq(8))[None] > 1 / 8
    >>> correct_bad_pixels(np.where(bad, 0, fringe), bad, zero_region)[bad]
    array([2.])
    """
    in_zero_region = np.fft.fft2(image)[zero_region]
    errors = np.linalg.pinv(bad_pixel_matrix(bad, zero_region)) @ in_zero_region
    corrected = image.astype(float)
    corrected[bad] -= errors.real
    return corrected

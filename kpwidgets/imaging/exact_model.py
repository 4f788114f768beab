"""The exact phases and amplitudes of a star with an image round it, and their derivatives.

A field holds only so many resolution elements, so the data sees only so many patterns of pixels.
They are called modes here. An image enters through its amount of each, B·p, which keeps the
matrices small however many the pixels and the data are.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kpwidgets.fitting.scenes.model import SceneModel
from kpwidgets.imaging.sky_image import pixel_offsets
from kpwidgets.imaging.solver import WEAKEST_MODE, column_space
from kpwidgets.phases.point_sources import Background, fringes
from kpwidgets.phases.whitening import Whitened
from kpwidgets.scenes.component import Component, Values
from kpwidgets.scenes.frequencies import Frequencies
from kpwidgets.scenes.scene import Scene


class PixelModes:
    """The patterns of pixels that some data can see.

    Parameters
    ----------
    white : Whitened
        The data.
    axis_mas : ndarray, shape (n,)
        The pixels' centres, symmetric about the star.

    Attributes
    ----------
    patterns : ndarray, shape (n_modes, n_pixels)
        B. Its first rows are even about the star, and the others odd.
    light : ndarray of complex, shape (n_uv, n_modes)
        The correlated flux of a unit amount of each mode.
    flux : ndarray, shape (n_modes,)
        The total flux of that.
    """

    def __init__(self, white: Whitened, axis_mas: np.ndarray) -> None:
        # A pixel and its mirror image have the same cosine and opposite sines, so half will do.
        n_pixels = len(axis_mas) ** 2
        offsets_mas = pixel_offsets(axis_mas)[: (n_pixels + 1) // 2]
        cosines = np.ones((white.n_uv + 1, len(offsets_mas)))  # the last row is the total flux
        sines = np.empty((white.n_uv, len(offsets_mas)))
        for chunk in white.chunks(len(offsets_mas)):
            cosines[:-1, chunk], sines[:, chunk] = fringes(white, offsets_mas[chunk])
        of_even, even = _factorised(cosines)
        of_odd, odd = _factorised(sines)

        mirrored = np.vstack([even, -odd])[:, : n_pixels // 2][:, ::-1]
        self.patterns = np.hstack([np.vstack([even, odd]), mirrored])
        self.light = np.hstack([of_even[:-1], 1j * of_odd])
        self.flux = np.concatenate([of_even[-1], np.zeros(len(odd))])


def _factorised(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return two thin matrices whose product is `matrix`, but for its weakest modes."""
    rows = column_space(matrix.T)
    amounts = matrix @ rows.T
    power, rotation = np.linalg.eigh(amounts.T @ amounts)
    rotation = rotation[:, power > WEAKEST_MODE**2 * power.max()]
    return amounts @ rotation, rotation.T @ rows


@dataclass(frozen=True, eq=False)
class _Pixels(Component):
    """An image as a component of a scene. It is valid only at the frequencies of one data set."""

    light: np.ndarray
    flux: float

    def _parameters(self) -> dict[str, float]:
        return {}

    def _flux(self, at: Frequencies, values: Values) -> np.ndarray:
        return np.full((1, 1), self.flux)

    def _light(self, at: Frequencies, values: Values) -> np.ndarray:
        return self.light[:, None]


class ExactModel:
    """One image, with the star's diameter and the resolved flux that suit it best.

    Parameters
    ----------
    white : Whitened
        The data.
    modes : PixelModes
        What it sees of the pixels.
    pixels : ndarray, shape (n_pixels,)
        p, in units of the star's flux.
    star : SceneModel
        The star and the resolved flux, whose free parameters descend from their values here.

    Attributes
    ----------
    star : SceneModel
        The same at its best fit, with the image in its scene.
    chi2 : float
        χ² there.
    """

    def __init__(
        self, white: Whitened, modes: PixelModes, pixels: np.ndarray, star: SceneModel
    ) -> None:
        self._white = white
        self._modes = modes
        amounts = modes.patterns @ pixels
        image = _Pixels(modes.light @ amounts, float(modes.flux @ amounts))
        star = SceneModel(Scene(**{**star.scene.components, "image": image}), star.bounds)
        points, chi2 = star.descend(white, star.point[None])
        self.star = star.at(points[0])
        self.chi2 = float(chi2[0])

    @cached_property
    def left(self) -> Whitened:
        """The data less this model, and less whatever a change of the star could explain."""
        on_a_bound = self.star.names_on_a_bound
        movable = [name for name in self.star.names if name not in on_a_bound]
        return self.star.with_free(movable).as_host(self._white)

    def response(self) -> np.ndarray:
        """Return the derivatives of the whitened model by each mode's amount, (n_data, n_modes)."""
        factor, constant = Background(self.left).linear_response
        light = self._modes.light
        per_amount = factor.real * light.imag + factor.imag * light.real
        return self.left.project(per_amount + constant * self._modes.flux)

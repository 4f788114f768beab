"""What a detector does to an image: flat field, noise and defects (sections 2.4, 2.5 and 2.7)."""

from dataclasses import dataclass

import numpy as np

from kpwidgets.prediction.observation import Observation

# A rule of thumb: a cosmic ray adds from a tenth of the star's peak to twice it, evenly in the log.
_COSMIC_RAY_LOG10_RANGE = (-1, 0.3)


@dataclass(frozen=True)
class Detector:
    """An array whose flat field and bad pixels never change. It counts photons.

    Attributes
    ----------
    flat : ndarray, shape (size, size)
        The gain of each pixel, near 1.
    bad : ndarray of bool, shape (size, size)
        Which pixels are dead or hot.
    hot_level : ndarray, shape (n_bad,)
        What each bad pixel reads, over the star's peak. It is 0 for a dead one.
    saturation : float or None
        The most that a pixel can read, in photons.
    cosmic_rays : float
        The mean number in a frame.
    """

    flat: np.ndarray
    bad: np.ndarray
    hot_level: np.ndarray
    saturation: float | None
    cosmic_rays: float

    @classmethod
    def draw(
        cls,
        size: int,
        flat_error: float,
        bad_pixel_fraction: float,
        saturation: float | None,
        cosmic_rays: float,
        rng: np.random.Generator,
    ) -> "Detector":
        """Return a detector with a random flat field, and bad pixels of which half are dead."""
        flat = np.maximum(1 + flat_error * rng.standard_normal((size, size)), 0)
        n_bad = round(bad_pixel_fraction * size**2)
        bad = (rng.permutation(size**2) < n_bad).reshape(size, size)
        hot_level = np.maximum(rng.uniform(-1, 1, n_bad), 0)
        return cls(flat, bad, hot_level, saturation, cosmic_rays)

    def read(
        self, images: np.ndarray, observation: Observation, rng: np.random.Generator
    ) -> np.ndarray:
        """Return the frames that are read when a star gives these expected photons."""
        # Each noise has its own generator, so switching one off leaves the others as they were.
        photon_rng, read_rng, ray_rng = rng.spawn(3)
        peak = images.max()
        frames = np.add(images, observation.background_per_pixel, order="C")
        frames *= self.flat
        for frame in frames:
            if observation.photon_noise:
                frame[:] = photon_rng.poisson(np.maximum(frame, 0))
            if observation.read_noise:
                frame += observation.read_noise * read_rng.standard_normal(frame.shape)

        n_rays = ray_rng.poisson(self.cosmic_rays * len(frames))
        struck = ray_rng.integers(frames.size, size=n_rays)
        ray_photons = peak * 10 ** ray_rng.uniform(*_COSMIC_RAY_LOG10_RANGE, n_rays)
        np.add.at(frames.reshape(-1), struck, ray_photons)

        frames[:, self.bad] = peak * self.hot_level
        if self.saturation:
            np.minimum(frames, self.saturation, out=frames)
        return frames

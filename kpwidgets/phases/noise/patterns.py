"""The patterns that an error can have in a series of repeats, from the slowest to the fastest.

Across the repeats a pattern is a polynomial in the sky angle. Degree 0 is an error that they all
share, which is fixed in the detector's frame. Degree 1 is a drift, or a step between two rolls, and
it can mimic the sky's rotation. Higher degrees are grouped by octave: 2–3, 4–7 and 8–15.

Across the baselines of a full pupil a pattern is an odd Zernike polynomial in (u, v). A source
r·λ/B from the star has phases of degree up to about 2πr, so a range of degrees is a ring of the
map. Speckles make the inner rings far noisier than the outer.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import eval_jacobi

from kpwidgets.phases.blocks import Snapshot
from kpwidgets.phases.noise.repeats import Series, find_series

# Kernel phases are taken as a full pupil's if one snapshot has this many.
_FULL_PUPIL_PHASES = 60
# The highest degree in each ring. The rings end at about 0.8, 2.1, 3.3, 4.6 and 5.9 λ/B.
_RING_DEGREES = (5, 13, 21, 29, 37)

# A companion's signal gains about one degree for each 2° of the sky's rotation. Faster patterns
# cannot mimic it, and are not told apart. Under a hundredth of a degree there is no rotation.
_ROTATION_PER_DEGREE_RAD = np.radians(2)
_LEAST_ROTATION_RAD = np.radians(0.01)
_LAST_OCTAVE = 4
# Every model costs time in proportion to the patterns. An octave after the first two has at most
# this many.
_MOST_PATTERNS = 400
_NEGLIGIBLE = 1e-6  # a polynomial that the lower degrees explain this well is not a new one


class Pattern(NamedTuple):
    """Errors of one kind, which all have the same variance.

    Attributes
    ----------
    kind : (int, int)
        Slower kinds sort first. For phases it is the octave and the ring.
    phases_rad : ndarray, shape (n_uv, n_patterns)
        The Fourier phases of each, in one snapshot after another.
    least_size : float, default 0
        The least rms by which each is taken to be multiplied, however good a fit looks.
    """

    kind: tuple[int, int]
    phases_rad: np.ndarray
    least_size: float = 0.0


class PatternSet(NamedTuple):
    """The patterns of some snapshots, which are given by number, and their night and band."""

    run: tuple[int, int]
    members: list[int]
    patterns: list[Pattern]


def is_full_pupil(snapshot: Snapshot) -> bool:
    """Return whether a snapshot has enough kernel phases to tell the rings of its map apart."""
    return not (snapshot.wraps or snapshot.is_amplitude) and snapshot.n_data >= _FULL_PUPIL_PHASES


def ring_patterns(snapshot: Snapshot) -> list[np.ndarray]:
    """Return Fourier phases (n_uv, n) that span the signals in each ring, the innermost first.

    Amplitudes are even in (u, v), so theirs have the next even degrees.
    """
    uv = snapshot.uv_m @ [1, 1j] / snapshot.wavelength_um
    uv /= np.abs(uv).max()
    rings = []
    even = int(snapshot.is_amplitude)
    lowest = 3  # degree 1 is a shift of the image, which no kernel phase sees, and 2 is a blur
    for highest in _RING_DEGREES:
        degrees = range(lowest + even, highest + even + 1, 2)
        n, m = np.transpose([(n, m) for n in degrees for m in range(n % 2, n + 1, 2)])
        zernike = uv[:, None] ** m * eval_jacobi(
            (n - m) // 2, 0, m, 2 * np.abs(uv[:, None]) ** 2 - 1
        )
        rings.append(np.hstack([zernike.real, zernike.imag[:, m > 0]]))
        lowest = highest + 2
        # A coarse model of the pupil has few kernel phases, and the outskirts need their share.
        if 2 * sum(ring.shape[1] for ring in rings) > snapshot.n_data:
            return rings[: max(len(rings) - 1, 1)]
    return rings


def phase_patterns(snapshots: Sequence[Snapshot], numbers: list[int]) -> list[PatternSet]:
    """Return the patterns of each series of repeats, among the snapshots with these numbers.

    There are none if nothing repeats and there are no rings.
    """
    own = [snapshots[number] for number in numbers]
    all_series = find_series(own)
    if len(all_series) == len(own) and not any(map(is_full_pupil, own)):
        return []
    return [
        PatternSet(each.run, [numbers[member] for member in each.members], [*_patterns(each, own)])
        for each in all_series
    ]


def _patterns(series: Series, snapshots: Sequence[Snapshot]) -> Iterator[Pattern]:
    """Yield the patterns of each variance component of a series, at any scale."""
    first = snapshots[series.members[0]]
    across_baselines = ring_patterns(first) if is_full_pupil(first) else []
    if len(series.members) > 1 or not across_baselines:
        across_baselines.append((first.projection @ first.operator).T)  # all that is left

    for octave, across_repeats in enumerate(polynomials_by_octave(series.angles_rad)):
        n_patterns = 0
        for ring, phases_rad in enumerate(across_baselines):
            n_patterns += across_repeats.shape[1] * phases_rad.shape[1]
            is_affordable = octave == 0 or (octave == 1 and ring == 0)
            if n_patterns > _MOST_PATTERNS and not is_affordable:
                break
            in_each = [
                np.kron(weights, match.signs[:, None] * phases_rad[match.baselines])
                for weights, match in zip(across_repeats, series.matches, strict=True)
            ]
            yield Pattern((octave, ring), np.vstack(in_each))


def polynomials_by_octave(angles_rad: np.ndarray) -> list[np.ndarray]:
    """Return orthonormal polynomials in the sky angle: an array (n_repeats, n) for each octave."""
    rotation_rad = np.ptp(angles_rad)
    if rotation_rad < _LEAST_ROTATION_RAD:
        return [np.ones((len(angles_rad), 1))]
    highest_degree = 1 + int(rotation_rad / _ROTATION_PER_DEGREE_RAD)
    n_octaves = 1 + min(highest_degree.bit_length(), _LAST_OCTAVE)

    scaled = 2 * (angles_rad - angles_rad.min()) / rotation_rad - 1
    legendre = np.polynomial.legendre.legvander(scaled, 2 ** (n_octaves - 1) - 1)
    polynomials, triangle = np.linalg.qr(legendre)
    n_distinct = np.cumprod(np.abs(np.diag(triangle)) > _NEGLIGIBLE).sum()
    octaves = np.split(polynomials[:, :n_distinct], 2 ** np.arange(n_octaves - 1), axis=1)
    return [octave for octave in octaves if octave.size]

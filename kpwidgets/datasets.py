"""Simulated examples, which work offline, and real observations, downloaded on request."""

import hashlib
import os
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote

import numpy as np

from kpwidgets.base.errors import (
    InputError,
    check_choice,
    check_count,
    check_positive,
    collect_warnings,
    make_rng,
)
from kpwidgets.base.recipe import made_by, recipe
from kpwidgets.instruments.presets import named_pupil
from kpwidgets.io.catalogue import catalogue
from kpwidgets.lkca15 import LKCA15_TABLE, simulated_lkca15
from kpwidgets.phases.blocks import SQUARED_VISIBILITIES, Block
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.point_sources import Companion

if TYPE_CHECKING:
    from kpwidgets.extraction.image_set import ImageSets

__all__ = [
    "LKCA15_TABLE",
    "available",
    "fetch",
    "simulated_binary",
    "simulated_lkca15",
    "simulated_sets",
]

_BASE_URL = "https://raw.githubusercontent.com"

# The three snapshots of `simulated_binary`: the mask's rotation on the sky, and the time.
_BINARY_ROTATIONS_DEG = (0, 15, 30)
_BINARY_MJDS = (60000.30, 60000.32, 60000.34)


def simulated_binary(
    sep_mas: float = 120.0,
    pa_deg: float = 65.0,
    dmag: float = 5.0,
    *,
    error_deg: float = 0.5,
    seed: int = 0,
    amplitudes: bool = False,
) -> KernelPhases:
    """Simulate closure phases of a binary: Keck's 9-hole mask in Kp, at three sky angles.

    Parameters
    ----------
    sep_mas : float, default 120
        The companion's separation, in milliarcseconds.
    pa_deg : float, default 65
        Its position angle, in degrees east of north.
    dmag : float, default 5
        How many magnitudes fainter than the star it is.
    error_deg : float, default 0.5
        The noise of one closure phase, in degrees. It is drawn for each baseline, as in nature,
        so triangles that share a baseline have correlated errors.
    seed : int, default 0
        The seed of the noise.
    amplitudes : bool, default False
        Whether to add squared visibilities, which are then fitted. A fringe's amplitude gets the
        same noise as its phase, so the error of V² is 0.01 by default. The phases do not change.

    Returns
    -------
    KernelPhases
        Three snapshots of 84 closure phases, of which 28 in each are independent. With
        `amplitudes`, three more of 36 squared visibilities.

    Examples
    --------
    >>> import kpwidgets as kp
    >>> data = kp.datasets.simulated_binary()
    >>> data.n_data, data.simulated
    (84, True)
    """
    rng = make_rng(seed)
    error_rad = np.radians(check_positive("error_deg", error_deg))
    mask = named_pupil("keck-9").mirrored()
    band = mask.filter("Kp")

    # As complex numbers x + iy, the holes are rotated by a product.
    rotated_m = (mask.holes_m @ [1, 1j]) * np.exp(1j * np.radians(_BINARY_ROTATIONS_DEG))[:, None]
    holes_m = np.stack([rotated_m.real, rotated_m.imag], axis=-1)
    n_snapshots, n_holes = rotated_m.shape

    # A closure phase adds the noise of three baselines, so each has 1/√3 of its error.
    noise_rad = rng.normal(0, error_rad / np.sqrt(3), (n_snapshots, n_holes, n_holes))
    # This is the sum of `core.closure_matrix`, written out since we need each triangle's holes
    # below too. tests/core/test_pupils_and_core.py holds the two together.
    a, b, c = mask.triangles.T
    closure_rad = noise_rad[:, a, b] + noise_rad[:, b, c] - noise_rad[:, a, c]

    star = KernelPhases.from_closure_phases(
        (holes_m[:, b] - holes_m[:, a]).reshape(-1, 2),
        (holes_m[:, c] - holes_m[:, b]).reshape(-1, 2),
        closure_rad.ravel(),
        error_rad,
        band.wavelength_um,
        bandwidth_um=band.bandwidth_um,
        mjd=np.repeat(_BINARY_MJDS, len(a)),
        target="Example binary",
    )
    companion = Companion(sep_mas, pa_deg, dmag)
    binary = star.inject(companion)
    if amplitudes:
        # An error of ε in the amplitude is one of 2ε in its square.
        error = 2 * error_rad / np.sqrt(3)
        squared = KernelPhases(_amplitudes_of_a_point(star, error, rng)).inject(companion)
        binary = replace(binary, blocks=binary.blocks + squared.blocks)

    options = {"error_deg": error_deg, "seed": seed, "amplitudes": True if amplitudes else None}
    return made_by(binary, recipe("datasets.simulated_binary", sep_mas, pa_deg, dmag, **options))


def _amplitudes_of_a_point(
    phases: KernelPhases, error: float, rng: np.random.Generator
) -> tuple[Block, ...]:
    """Return squared visibilities of 1, with noise, on the baselines of these phases."""
    blocks = []
    for snapshot in phases.snapshots:
        identity = np.eye(len(snapshot.uv_m))
        squared = replace(
            snapshot,
            kind=SQUARED_VISIBILITIES,
            operator=identity,
            values_rad=rng.normal(1, error, len(identity)),
            wraps=False,
            projection=identity,
            covariance_rad2=error**2 * identity,
        )
        blocks.append(Block((squared,)))
    return tuple(blocks)


def simulated_sets(
    sep_mas: float = 120.0, pa_deg: float = 65.0, dmag: float = 5.5, *, seed: int = 0
) -> "ImageSets":
    """Simulate and extract a night on a binary: Keck's 9-hole mask in Kp, in 15 image sets.

    An aberration drifts through the night. Of the three calibrator stars, the third has a
    companion of its own, at 170 mas, PA 200° and Δmag 4.5.

    Parameters
    ----------
    sep_mas : float, default 120
        The separation of the target's companion, in milliarcseconds.
    pa_deg : float, default 65
        Its position angle, in degrees east of north.
    dmag : float, default 5.5
        How many magnitudes fainter than the star it is.
    seed : int, default 0
        The seed of the aberrations and the noise.

    Returns
    -------
    ImageSets
        Seven target sets and eight calibrator sets, ready for `calibrate`. The last few results
        are cached, so a repeated call returns the same object.
    """
    companion = Companion(sep_mas, pa_deg, dmag)
    return _simulated_sets(companion, check_count("seed", seed, 0, 2**63))


@lru_cache(maxsize=4)
def _simulated_sets(companion: Companion, seed: int) -> "ImageSets":
    """Do the work of `simulated_sets`, on arguments that can be the key of a cache."""
    from kpwidgets.io.extract import extract
    from kpwidgets.prediction.observation import Observation
    from kpwidgets.prediction.simulate_night import simulate_night

    observation = Observation(
        n_frames=10, frame_pixels=64, pixel_scale_mas=20, static_rad=0.6, drift_rad=0.25
    )
    with collect_warnings():  # they stay in the sets' notes
        night = simulate_night(
            "keck-9",
            observation,
            companion,
            n_target_sets=7,
            n_calibrator_sets=8,
            duration_hours=3,
            dec_deg=-5,
            calibrator_offsets_deg=((2, 4), (-3, -3), (1, -6)),
            calibrator_companions=[None, None, Companion(170, 200, 4.5)],
            seed=seed,
            progress=False,
        )
        sets = extract(night, progress=False)

    arguments = (companion.sep_mas, companion.pa_deg, companion.dmag)
    how = recipe("datasets.simulated_sets", *arguments, seed=seed)
    # Each set gets a recipe too, so that a widget can restore any choice of them.
    for index, each in enumerate(sets):
        made_by(each, recipe("list.__getitem__", how, index))
    return made_by(sets, how)


def available() -> dict[str, str]:
    """List the public data sets that `fetch` can download.

    Returns
    -------
    dict
        The description, credit and licence of each, by its name.

    Examples
    --------
    >>> import kpwidgets as kp
    >>> "hd142527" in kp.datasets.available()
    True
    """
    return {
        name: f"{entry['about']}. From {entry['repository']}; licence: {entry['licence']}."
        for name, entry in catalogue().items()
    }


def fetch(name: str) -> list[Path]:
    """Return the paths of a public data set's files, downloading them if need be.

    The folder named by ``KPWIDGETS_DATA`` is looked in first, then the user's cache. Every file
    is checked against its hash.

    Parameters
    ----------
    name : str
        One of the names that `available` lists.

    Returns
    -------
    list of pathlib.Path
        The files on this computer.

    Raises
    ------
    InputError
        If the name is unknown, a download fails, or a file is not the published one.
    """
    check_choice("data set", name, catalogue())
    entry = catalogue()[name]
    root_url = f"{_BASE_URL}/{entry['repository']}/{entry['commit']}"
    return [
        _fetch_file(local_name, f"{root_url}/{quote(remote_path)}", checksum)
        for local_name, remote_path, checksum in entry["files"]
    ]


def _matches(path: Path, checksum: str) -> bool:
    """Return whether a file has this hash, which starts with "sha256:" or "git-blob:"."""
    content = path.read_bytes()
    if checksum.startswith("git-blob:"):
        # Git hashes a file's length along with its content.
        blob = b"blob %d\0" % len(content) + content
        return checksum == "git-blob:" + hashlib.sha1(blob).hexdigest()
    return checksum == "sha256:" + hashlib.sha256(content).hexdigest()


def _fetch_file(local_name: str, url: str, checksum: str) -> Path:
    """Return one file: from the user's folder, or else from the cache, or else downloaded."""
    folder = os.environ.get("KPWIDGETS_DATA")
    if folder:
        local = Path(folder).expanduser() / local_name
        if local.is_file():
            if not _matches(local, checksum):
                raise InputError(
                    f"{local}: The file is not the published one (its hash differs). "
                    "Move it away to have it downloaded again."
                )
            return local
    return _cached_or_downloaded(local_name, url, checksum)


def _cached_or_downloaded(local_name: str, url: str, checksum: str) -> Path:
    """Return a file in the cache, downloading it first if it is absent or damaged."""
    import pooch

    cached = pooch.os_cache("kpwidgets") / local_name
    if cached.is_file() and _matches(cached, checksum):
        return cached

    def download(url: str, scratch: str, *others: object) -> None:
        # pooch knows no git hashes. It keeps the scratch file only if this returns.
        pooch.HTTPDownloader()(url, scratch, *others)
        if not _matches(Path(scratch), checksum):
            raise ValueError(checksum)

    sha256 = checksum if checksum.startswith("sha256:") else None
    try:
        cached.unlink(missing_ok=True)
        pooch.retrieve(url, sha256, fname=cached.name, path=cached.parent, downloader=download)
    except (OSError, ValueError) as error:
        cause = "its hash is wrong" if isinstance(error, ValueError) else type(error).__name__
        raise InputError(
            f"{local_name}: Could not download {url} ({cause}). Check the network, or put the "
            "file under a folder named by KPWIDGETS_DATA."
        ) from error
    return cached

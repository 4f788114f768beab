"""Simulated examples, which work offline, and real observations, downloaded on request."""

import hashlib
import os
from functools import lru_cache
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, Any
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


def simulated_binary(
    sep_mas: float = 120.0,
    pa_deg: float = 65.0,
    dmag: float = 5.0,
    *,
    error_deg: float = 0.5,
    seed: int = 0,
) -> KernelPhases:
    """Simulate closure phases of a binary: Keck's 9-hole mask in Kp, at three sky angles.

    `error_deg` is the noise of one closure phase. It is drawn for each baseline, as in nature.
    """
    rng, error_rad = make_rng(seed), np.radians(check_positive("error_deg", error_deg))
    a, b, c = np.array(list(combinations(range(9), 3))).T
    turned = (named_pupil("keck-9").mirrored().holes_m @ [1, 1j]) * np.exp(
        1j * np.radians([[0], [15], [30]])
    )
    holes_m = np.stack([turned.real, turned.imag], axis=-1)
    noise_rad = rng.normal(0, error_rad / np.sqrt(3), (3, 9, 9))
    star = KernelPhases.from_closure_phases(
        (holes_m[:, b] - holes_m[:, a]).reshape(-1, 2),
        (holes_m[:, c] - holes_m[:, b]).reshape(-1, 2),
        (noise_rad[:, a, b] + noise_rad[:, b, c] - noise_rad[:, a, c]).ravel(),
        error_rad,
        2.124,
        bandwidth_um=0.351,
        mjd=np.repeat([60000.30, 60000.32, 60000.34], len(a)),
        target="Example binary",
    )
    how = recipe("datasets.simulated_binary", sep_mas, pa_deg, dmag, error_deg=error_deg, seed=seed)
    return made_by(star.inject(Companion(sep_mas, pa_deg, dmag)), how)


def simulated_sets(
    sep_mas: float = 120.0, pa_deg: float = 65.0, dmag: float = 5.5, *, seed: int = 0
) -> "ImageSets":
    """Simulate and extract a night on a binary: Keck's 9-hole mask in Kp, in 15 image sets.

    An aberration drifts through the night. Of the three calibrator stars, the third has a
    companion of its own, at 170 mas, PA 200° and Δmag 4.5.
    """
    return _simulated_sets(Companion(sep_mas, pa_deg, dmag), check_count("seed", seed, 0, 2**63))


@lru_cache(maxsize=4)
def _simulated_sets(companion: Companion, seed: int) -> "ImageSets":
    from kpwidgets.io.extract import extract
    from kpwidgets.prediction.observation import Observation
    from kpwidgets.prediction.simulate_night import simulate_night

    with collect_warnings():  # they stay in the sets' notes
        night = simulate_night(
            "keck-9",
            Observation(
                n_frames=10, frame_pixels=64, pixel_scale_mas=20, static_rad=0.6, drift_rad=0.25
            ),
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
    place = companion.sep_mas, companion.pa_deg, companion.dmag
    how = recipe("datasets.simulated_sets", *place, seed=seed)
    for index, each in enumerate(sets):
        made_by(each, recipe("list.__getitem__", how, index))
    return made_by(sets, how)


def available() -> dict[str, str]:
    """Return the names that `fetch` knows, each with its description, credit and licence."""
    return {
        name: f"{entry['about']}. From {entry['repository']}; licence: {entry['licence']}."
        for name, entry in catalogue().items()
    }


def fetch(name: str) -> list[Path]:
    """Return the paths of a public data set's files, downloading them if need be.

    The folder named by ``KPWIDGETS_DATA`` is looked in first, then the user's cache. Every file
    is checked against its hash.
    """
    entry = catalogue()[check_choice("data set", name, catalogue())]
    root_url = f"{_BASE_URL}/{entry['repository']}/{entry['commit']}"
    return [
        _fetch_file(local_name, f"{root_url}/{quote(remote_path)}", checksum)
        for local_name, remote_path, checksum in entry["files"]
    ]


def _matches(path: Path, checksum: str) -> bool:
    content = path.read_bytes()
    if checksum.startswith("git-blob:"):
        blob = b"blob %d\0" % len(content) + content
        return checksum == "git-blob:" + hashlib.sha1(blob).hexdigest()
    return checksum == "sha256:" + hashlib.sha256(content).hexdigest()


def _fetch_file(local_name: str, url: str, checksum: str) -> Path:
    folder = os.environ.get("KPWIDGETS_DATA")
    if folder and (local := Path(folder).expanduser() / local_name).is_file():
        if not _matches(local, checksum):
            raise InputError(
                f"{local}: The file is not the published one (its hash differs). "
                "Move it away to have it downloaded again."
            )
        return local

    import pooch

    cached = pooch.os_cache("kpwidgets") / local_name
    if cached.is_file() and _matches(cached, checksum):
        return cached

    def download(url: str, scratch: Any, *others: Any) -> None:
        # pooch knows no git hashes. It keeps the scratch file only if this returns.
        pooch.HTTPDownloader()(url, scratch, *others)
        if not _matches(Path(scratch), checksum):
            raise ValueError(checksum)

    known = checksum if checksum.startswith("sha256:") else None
    try:
        cached.unlink(missing_ok=True)
        pooch.retrieve(url, known, fname=cached.name, path=cached.parent, downloader=download)
    except (OSError, ValueError) as error:
        cause = "its hash is wrong" if isinstance(error, ValueError) else type(error).__name__
        raise InputError(
            f"{local_name}: Could not download {url} ({cause}). Check the network, or put the "
            "file under a folder named by KPWIDGETS_DATA."
        ) from error
    return cached

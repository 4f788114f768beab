"""Arrange snapshots as KPFITS needs them: one pupil and one kernel, in frames and channels."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.core.kernel import independent_projection
from kpwidgets.extraction.match_geometry import express, match_uv
from kpwidgets.phases.blocks import Snapshot
from kpwidgets.phases.closure.blocks import epoch_numbers
from kpwidgets.phases.kernel_phases import KernelPhases

# Baselines are the same if they agree to this fraction of the longest. A rule of thumb: it allows
# for the rounding in a file, and is 3 mm on a 10 m telescope.
SAME_BASELINE = 3e-4
# Snapshots of one epoch share a frame if their sky angles in degrees agree to this many decimals.
_ANGLE_DECIMALS = 6
REMEDY = "Write it in the default format, which holds everything, or one part to a file."


@dataclass(frozen=True, eq=False)
class Part:
    """One channel of one snapshot, which fills one frame and channel of the file.

    Attributes
    ----------
    snapshot : Snapshot
        Its baselines all have one wavelength.
    shared_rad : ndarray, shape (n_data, n_causes)
        Its shared errors, with a column for each cause in any block.
    """

    snapshot: Snapshot
    shared_rad: np.ndarray


@dataclass(frozen=True, eq=False)
class Arrangement:
    """Where each snapshot goes in the file.

    Attributes
    ----------
    reference : Snapshot
        The one with the most baselines, which gives the file its axes and its UV-PLANE.
    operators : list of ndarray
        Each snapshot's operator, with its columns in the order of the reference's baselines.
    slots : list of (int, int)
        Each snapshot's frame and channel.
    pa_deg, mjd : ndarray, shape (n_frames,)
        Each frame's sky angle and time.
    channels_um : ndarray, shape (n_channels, 2)
        Each channel's centre and width.
    """

    reference: Snapshot
    operators: list[np.ndarray]
    slots: list[tuple[int, int]]
    pa_deg: np.ndarray
    mjd: np.ndarray
    channels_um: np.ndarray


def split_into_parts(data: KernelPhases) -> list[Part]:
    """Return a part for each channel of each snapshot."""
    parts: list[Part] = []
    for snapshot, shared_rad in _with_shared_errors(data):
        parts += _by_channel(snapshot, shared_rad)
    return parts


def _with_shared_errors(data: KernelPhases) -> Iterator[tuple[Snapshot, np.ndarray]]:
    """Yield each snapshot with its shared errors, in columns that are common to all."""
    widths = [0 if block.shared_rad is None else block.shared_rad.shape[1] for block in data.blocks]
    for block, end, width in zip(data.blocks, np.cumsum(widths), widths, strict=True):
        columns = slice(end - width, end)
        first_row = 0
        for snapshot in block.snapshots:
            shared_rad = np.zeros((snapshot.n_data, sum(widths)))
            if block.shared_rad is not None:
                shared_rad[:, columns] = block.shared_rad[first_row : first_row + snapshot.n_data]
            first_row += snapshot.n_data
            yield snapshot, shared_rad


def _by_channel(snapshot: Snapshot, shared_rad: np.ndarray) -> Iterator[Part]:
    """Split a snapshot by wavelength, which loses the correlations between its channels."""
    if not np.ptp(snapshot.wavelength_um):
        yield Part(snapshot, shared_rad)
        return
    n_data = 0
    for wavelength_um in np.unique(snapshot.wavelength_um):
        columns = snapshot.wavelength_um == wavelength_um
        rows = snapshot.operator[:, columns].any(axis=1)
        projection = independent_projection(snapshot.projection[:, rows].T)
        to_channel = projection @ snapshot.projection[:, rows].T
        # A combination that spans several channels is counted in each of them.
        n_data += len(projection)
        if n_data > snapshot.n_data:
            raise InputError(f"These phases mix channels, which KPFITS keeps apart. {REMEDY}")
        channel = replace(
            snapshot,
            uv_m=snapshot.uv_m[columns],
            wavelength_um=snapshot.wavelength_um[columns],
            bandwidth_um=snapshot.bandwidth_um[columns],
            operator=snapshot.operator[np.ix_(rows, columns)],
            values_rad=snapshot.values_rad[rows],
            projection=projection,
            covariance_rad2=to_channel @ snapshot.covariance_rad2 @ to_channel.T,
        )
        yield Part(channel, to_channel @ shared_rad)


def arrange(snapshots: list[Snapshot]) -> Arrangement:
    """Give each snapshot a frame and a channel, and find the rotation of its baselines.

    Parameters
    ----------
    snapshots : list of Snapshot
        Each has one channel.

    Returns
    -------
    Arrangement
        The frames and channels, in the order in which the snapshots first use them.

    Raises
    ------
    InputError
        If some baselines are not a rotated copy of the reference's.
    """
    reference = max(snapshots, key=lambda snapshot: len(snapshot.uv_m))
    operators = []
    slots = []
    frames: dict[tuple[int, float, int], int] = {}
    channels: dict[tuple[float, float], int] = {}
    n_seen: Counter[tuple[int, float, int]] = Counter()
    pa_deg = {}
    mjd = {}
    for snapshot, epoch in zip(snapshots, epoch_numbers(snapshots), strict=True):
        matches = match_uv(reference.uv_m, snapshot.uv_m, SAME_BASELINE)
        if not matches:
            raise InputError(
                "KPFITS holds one pupil that rotates on the sky, and these baselines change in "
                f"other ways, as an interferometer's do. Write OIFITS. Or: {REMEDY}"
            )
        match = matches[0]
        operators.append(match.reorder(snapshot.operator, len(reference.uv_m)))

        band_um = float(snapshot.wavelength_um[0]), float(snapshot.bandwidth_um[0])
        channel = channels.setdefault(band_um, len(channels))
        # The channels of one epoch share a frame, and a channel that comes again starts another.
        exposure = epoch, round(match.rotation_deg, _ANGLE_DECIMALS)
        n_seen[*exposure, channel] += 1
        frame = frames.setdefault((*exposure, n_seen[*exposure, channel]), len(frames))
        slots.append((frame, channel))
        # With east to the right, position angles run clockwise. So the sky angle equals the
        # anticlockwise rotation that undoes it.
        pa_deg[frame] = match.rotation_deg
        mjd[frame] = snapshot.mjd
    return Arrangement(
        reference=reference,
        operators=operators,
        slots=slots,
        pa_deg=np.array(list(pa_deg.values())),
        mjd=np.array(list(mjd.values()), dtype=float),
        channels_um=np.array(list(channels)),
    )


def common_kernel(
    snapshots: list[Snapshot], operators: list[np.ndarray], wraps: bool
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Find one kernel whose rows can be combined into those of every snapshot.

    Parameters
    ----------
    snapshots : list of Snapshot
        Each has one channel.
    operators : list of ndarray
        Their operators on common baselines, as in an `Arrangement`.
    wraps : bool
        Whether to keep closure phases as they are. A wrap of 2π drops out of a closure phase, but
        not out of a combination of them.

    Returns
    -------
    kernel : ndarray, shape (n_kernel, n_baselines)
        The file's KER-MAT.
    from_kernel : list of ndarray
        For each snapshot, the matrix that takes the file's kernel phases to its observables if
        `wraps` is true, or else to its independent combinations.

    Raises
    ------
    InputError
        If there is no such kernel.
    """
    if wraps:
        kernel = max(operators, key=len)
        # The product of two triangles is ±3 if they are the same one, and otherwise ±1 or 0.
        from_kernel = [np.trunc(operator @ kernel.T / 3) for operator in operators]
        pairs = zip(from_kernel, operators, strict=True)
        if all(np.array_equal(matrix @ kernel, operator) for matrix, operator in pairs):
            return kernel, from_kernel
    else:
        responses = [
            snapshot.projection @ operator
            for snapshot, operator in zip(snapshots, operators, strict=True)
        ]
        # Try the combinations that the calibration kept, and then all the observables.
        for kernel in (max(responses, key=len), max(operators, key=len)):
            expressed = [express(response, kernel) for response in responses]
            if all(holds.all() for _, holds in expressed):
                return kernel, [matrix for matrix, _ in expressed]
    raise InputError(f"The epochs have different kernels, and KPFITS holds one. {REMEDY}")

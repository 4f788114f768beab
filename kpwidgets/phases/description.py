"""The numbers and words that describe some data, for its summary, its table and its plots."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from kpwidgets.base.errors import counted
from kpwidgets.phases.blocks import Block, Snapshot, errors_of_observables, measured_beside
from kpwidgets.phases.closure.blocks import epoch_labels, epoch_numbers


def in_words(snapshots: Sequence[Snapshot]) -> str:
    """Return a sentence with the numbers of observables and epochs, and the wavelengths."""
    extent = extent_of(snapshots)
    shortest, longest = (f"{value:.4g}" for value in extent["wavelength_um"])
    wavelengths = shortest if shortest == longest else f"{shortest}–{longest}"
    n_data = sum(snapshot.n_data for snapshot in snapshots)
    return (
        f"{count_of_observables(snapshots)}, {n_data} independent, "
        f"from {counted(extent['n_epochs'], 'epoch')} at {wavelengths} µm."
    )


def count_of_observables(snapshots: Sequence[Snapshot]) -> str:
    """Return how many phases and how many squared visibilities some snapshots hold, in words."""
    phases = [each for each in snapshots if not each.is_amplitude]
    n_phases = sum(len(each.values_rad) for each in phases)
    n_amplitudes = sum(len(each.values_rad) for each in snapshots) - n_phases
    counts = []
    if n_phases:
        kind = "closure" if all(each.wraps for each in phases) else "kernel"
        counts.append(f"{n_phases} {kind} phases")
    if n_amplitudes:
        counts.append(f"{n_amplitudes} squared visibilities")
    return " and ".join(counts)


def extent_of(snapshots: Sequence[Snapshot]) -> dict[str, Any]:
    """Return the numbers of observables and epochs, and the ranges of wavelength and baseline."""
    wavelength_um = np.concatenate([snapshot.wavelength_um for snapshot in snapshots])
    baseline_m = np.linalg.norm(np.concatenate([snapshot.uv_m for snapshot in snapshots]), axis=1)
    return {
        "n_observables": sum(len(snapshot.values_rad) for snapshot in snapshots),
        "n_epochs": epoch_numbers(snapshots).max() + 1,
        "wavelength_um": [wavelength_um.min(), wavelength_um.max()],
        "baseline_m": [baseline_m.min(), baseline_m.max()],
    }


def columns_of(snapshots: Sequence[Snapshot]) -> dict[str, Any]:
    """Return a table with a row for each snapshot."""
    rms_rad = [
        np.nan if each.is_amplitude else np.sqrt(np.mean(each.values_rad**2)) for each in snapshots
    ]
    return {
        "epoch": epoch_labels(snapshots),
        "wavelength_um": [float(snapshot.wavelength_um.mean()) for snapshot in snapshots],
        "n_observables": [len(snapshot.values_rad) for snapshot in snapshots],
        "n_data": [snapshot.n_data for snapshot in snapshots],
        "rms_deg": np.degrees(rms_rad).tolist(),
    }


def beside_model(
    blocks: Sequence[Block], models_rad: Iterable[np.ndarray]
) -> dict[str, np.ndarray]:
    """Return what `KernelPhases.compare` does, given what a model adds in each snapshot."""
    snapshots = [snapshot for block in blocks for snapshot in block.snapshots]
    pairs_rad = [
        measured_beside(snapshot, model_rad + 1 if snapshot.is_amplitude else model_rad)
        for snapshot, model_rad in zip(snapshots, models_rad, strict=True)
    ]
    errors_rad = np.concatenate([errors_of_observables(block) for block in blocks])
    rows = np.vstack([np.concatenate(pairs_rad, axis=1), errors_rad])
    is_amplitude = np.concatenate(
        [np.full(len(each.values_rad), each.is_amplitude) for each in snapshots]
    )
    phases_deg = np.degrees(rows[:, ~is_amplitude])
    compared = dict(zip(("data_deg", "model_deg", "error_deg"), phases_deg, strict=True))
    if is_amplitude.any():
        compared.update(
            zip(("data_v2", "model_v2", "error_v2"), rows[:, is_amplitude], strict=True)
        )
    return compared

"""`KernelPhases`: what every reader and calibration returns, and all that an analysis takes."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kpwidgets.base.errors import InputError, warn
from kpwidgets.base.recipe import Recipe, made_by, recipe
from kpwidgets.base.repeats import Fingerprints, find_repeats
from kpwidgets.base.result import Result, plain
from kpwidgets.phases.amplitudes.holding import regrouped
from kpwidgets.phases.blocks import (
    Block,
    Snapshot,
)
from kpwidgets.phases.description import beside_model, columns_of, extent_of, in_words
from kpwidgets.phases.from_arrays import (
    blocks_of_closure_phases,
    blocks_of_kernel_phases,
    fingerprints_of_blocks,
    joined_fields,
)
from kpwidgets.phases.scene_phases import phases_of
from kpwidgets.phases.whitening import Whitened
from kpwidgets.scenes.scene import ModelLike, as_scene


@dataclass(frozen=True, eq=False, repr=False)
class KernelPhases(Result):
    """Closure or kernel phases and any squared visibilities, as independent blocks with errors.

    Make one with `kpwidgets.read`, `from_closure_phases` or `from_kernel`. Join two with ``+``,
    which warns if they hold the same phases.

    Attributes
    ----------
    blocks : tuple of Block
        The observables, in groups whose errors are independent of one another.
    target : str
        The star's name, or "" if it is unknown.
    simulated : bool
        Whether displays must say that the data is simulated.
    dropped : mapping
        How many values were left out, by reason.
    notes : tuple of str
        The warnings and assumptions of the steps that made the data.
    meta : mapping
        Where the data came from and the settings that made it, as plain values.
    unfitted_amplitudes : tuple of Block
        Squared visibilities that only check a fit. `with_amplitudes` moves them into `blocks`.

    Examples
    --------
    In this simulated data, the true companion fits and a single star does not.

    >>> import kpwidgets as kp
    >>> data = kp.datasets.simulated_binary(sep_mas=120, pa_deg=65, dmag=5)
    >>> data.n_data
    84
    >>> round(data.chi2(kp.Companion(120, 65, 5))), round(data.chi2())
    (66, 211)
    """

    blocks: tuple[Block, ...]
    target: str = ""
    simulated: bool = False
    dropped: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    meta: Mapping[str, Any] = field(default_factory=dict)
    unfitted_amplitudes: tuple[Block, ...] = ()
    # Not an argument, so that dataclasses.replace forgets it.
    _recipe: Recipe | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        if not self.blocks:
            reasons = f" (dropped: {self._dropped_text()})" if self.dropped else ""
            raise InputError(
                f"No usable closure or kernel phase is left{reasons}."
                " Check the flags, the errors and any range that you chose."
            )

    @classmethod
    def from_closure_phases(
        cls,
        uv1_m: ArrayLike,
        uv2_m: ArrayLike,
        phases_rad: ArrayLike,
        errors_rad: ArrayLike,
        wavelength_um: ArrayLike,
        *,
        bandwidth_um: ArrayLike = 0.0,
        mjd: ArrayLike = np.nan,
        target: str = "",
        simulated: bool = False,
    ) -> "KernelPhases":
        """Build from closure phases, in the conventions of OIFITS.

        Parameters
        ----------
        uv1_m, uv2_m : array_like, shape (n, 2)
            The sides AB and BC of each triangle, east and north, in metres.
        phases_rad, errors_rad : array_like, shape (n,) or (n, n_channels)
            The closure phases and their 1σ errors, in radians. A NaN, or an error that is not
            positive, is dropped and counted.
        wavelength_um : float or array_like, shape (n_channels,)
            The centre of each channel, in microns.
        bandwidth_um : float or array_like, shape (n_channels,), default 0
            The full width of each top-hat channel, in microns. A width of 0 means no smearing.
        mjd : float or array_like, shape (n,), default NaN
            The modified Julian date of each triangle. Those of different times are independent.
        target : str, default ""
            The star's name.
        simulated : bool, default False
            Whether displays must say that the data is simulated.

        Returns
        -------
        KernelPhases
            The data. Triangles of one exposure that share a baseline have a correlation of ±1/3.
        """
        notes: list[str] = []
        blocks, dropped = blocks_of_closure_phases(
            uv1_m, uv2_m, phases_rad, errors_rad, wavelength_um, bandwidth_um, mjd, notes
        )
        warn(*notes)
        return cls(blocks, target, simulated, dropped, tuple(notes))

    @classmethod
    def from_kernel(
        cls,
        uv_m: ArrayLike,
        kernel: ArrayLike,
        values_rad: ArrayLike,
        covariance_rad2: ArrayLike,
        wavelength_um: float,
        *,
        bandwidth_um: float = 0.0,
        mjd: float = np.nan,
        epoch: str = "",
        target: str = "",
        simulated: bool = False,
    ) -> "KernelPhases":
        """Build from one set of kernel phases.

        Parameters
        ----------
        uv_m : array_like, shape (n_uv, 2)
            The baselines on the sky, east and north, in metres.
        kernel : array_like, shape (n, n_uv)
            K, which takes Fourier phases to the kernel phases. Its rows may depend on one another.
        values_rad : array_like, shape (n,)
            The kernel phases, in radians. A NaN, or a value whose variance is not positive, is
            dropped and counted.
        covariance_rad2 : array_like, shape (n, n) or (n,)
            Their covariance, or their variances alone, in rad².
        wavelength_um : float
            The centre of the channel, in microns.
        bandwidth_um : float, default 0
            The full width of the top-hat channel, in microns. A width of 0 means no smearing.
        mjd : float, default NaN
            The modified Julian date.
        epoch : str, default ""
            The name of the epoch. By default it is made from the date.
        target : str, default ""
            The star's name.
        simulated : bool, default False
            Whether displays must say that the data is simulated.

        Returns
        -------
        KernelPhases
            The data, as one snapshot.
        """
        blocks, dropped = blocks_of_kernel_phases(
            uv_m, kernel, values_rad, covariance_rad2, wavelength_um, bandwidth_um, mjd, epoch
        )
        return cls(blocks, target, simulated, dropped)

    def __add__(self, other: "KernelPhases") -> "KernelPhases":
        if not isinstance(other, KernelPhases):
            return NotImplemented
        repeats = find_repeats([self._fingerprints, other._fingerprints])
        notes = [repeat.warning("Two parts of a sum") for repeat in repeats]
        joined = KernelPhases(**joined_fields([self, other], notes))
        warn(*notes)
        return made_by(joined, recipe("KernelPhases.__add__", self, other))

    def __radd__(self, other: int) -> "KernelPhases":
        return self if other == 0 else NotImplemented  # so that sum() works

    @property
    def fits_amplitudes(self) -> bool:
        """Whether squared visibilities are among the `blocks`, so that every analysis uses them."""
        return any(block.is_amplitude for block in self.blocks)

    def with_amplitudes(self, fitted: bool = True) -> "KernelPhases":
        """Return the data with its squared visibilities fitted, or kept only to check a fit.

        Parameters
        ----------
        fitted : bool, default True
            Whether every analysis is to use them beside the phases.

        Returns
        -------
        KernelPhases
            The same measurements.

        Raises
        ------
        InputError
            If that would leave nothing to fit, or there are no usable amplitudes to add.
        """
        blocks, unfitted = regrouped(self, fitted)
        if len(blocks) == len(self.blocks):
            return self
        changed = replace(self, blocks=blocks, unfitted_amplitudes=unfitted)
        return made_by(changed, recipe("KernelPhases.with_amplitudes", self, fitted))

    @cached_property
    def _white(self) -> Whitened:
        return Whitened(self.blocks)

    @cached_property
    def _fingerprints(self) -> Fingerprints:
        return fingerprints_of_blocks(self.blocks, self.simulated)

    @property
    def snapshots(self) -> tuple[Snapshot, ...]:
        """The snapshots of all blocks, in order."""
        return tuple(snapshot for block in self.blocks for snapshot in block.snapshots)

    @property
    def n_data(self) -> int:
        """The number of independent observables: (M−1)(M−2)/2 for M holes and one snapshot."""
        return self._white.n_data

    @property
    def resolution_mas(self) -> float:
        """λ/B in milliarcseconds, with B the longest baseline and λ its shortest wavelength."""
        return self._white.resolution_mas

    @property
    def label(self) -> str:
        """The target's name, marked if the data is simulated."""
        name = self.target or "Unnamed target"
        return f"{name} (simulated)" if self.simulated else name

    def residuals(self, companions: ModelLike = None) -> np.ndarray:
        """Return the data minus a model, whitened to unit variance and no correlation.

        Parameters
        ----------
        companions : Scene, component, sequence of components or fit, optional
            What lies beside the star. By default the star is alone.

        Returns
        -------
        ndarray, shape (n_data,)
            The residuals, in units of their error.
        """
        return self._white.residuals(phases_of(self._white, companions))[:, 0]

    def chi2(self, companions: ModelLike = None) -> float:
        """Return a model's χ², against the errors as given.

        Parameters
        ----------
        companions : Scene, component, sequence of components or fit, optional
            What lies beside the star. By default the star is alone.

        Returns
        -------
        float
            The sum of the squares of `residuals`. The true model gives about `n_data`.
        """
        return float(np.sum(self.residuals(companions) ** 2))

    def _observables(self, companions: ModelLike) -> Iterator[np.ndarray]:
        """Yield what a model adds to a point's observables in each snapshot, not wrapped."""
        phases_rad = phases_of(self._white, companions)[:, 0]
        for snapshot, rows in zip(self.snapshots, self._white.uv_rows, strict=True):
            yield snapshot.operator @ phases_rad[rows]

    def compare(self, companions: ModelLike = None) -> dict[str, np.ndarray]:
        """Return the observables beside a model's, for a plot.

        They are correlated, so use `residuals` for statistics.

        Parameters
        ----------
        companions : Scene, component, sequence of components or fit, optional
            What lies beside the star. By default the star is alone.

        Returns
        -------
        dict of ndarray, shape (n_observables,)
            `data_deg`, `model_deg` and the 1σ `error_deg`. The data shows only the differences
            from the model that count towards χ². If amplitudes are fitted, `data_v2`, `model_v2`
            and `error_v2` hold the same for the squared visibilities.
        """
        return beside_model(self.blocks, self._observables(companions))

    def inject(self, companions: ModelLike) -> "KernelPhases":
        """Return a copy with a model's phases added to the data.

        Any squared visibilities change by as much as the model's differ from 1.

        Parameters
        ----------
        companions : Scene, component, sequence of components or fit
            What to add beside the star.

        Returns
        -------
        KernelPhases
            The copy, which has the same errors and is marked as simulated.
        """
        signals_rad = self._observables(companions)

        def with_signal(snapshot: Snapshot) -> Snapshot:
            return replace(snapshot, values_rad=snapshot.values_rad + next(signals_rad))

        injected = self._map_snapshots(with_signal, simulated=True)
        if self.unfitted_amplitudes:  # or they would contradict what was injected
            amplitudes = KernelPhases(self.unfitted_amplitudes).inject(companions)
            injected = replace(injected, unfitted_amplitudes=amplitudes.blocks)
        scene = as_scene(companions)
        model = scene.companions if scene._is_points else scene
        return made_by(injected, recipe("KernelPhases.inject", self, model))

    def _map_snapshots(
        self, change: Callable[[Snapshot], Snapshot], **fields: Any
    ) -> "KernelPhases":
        """Return a copy with `change` applied to each snapshot in order, and with new `fields`."""
        blocks = tuple(
            replace(block, snapshots=tuple(map(change, block.snapshots))) for block in self.blocks
        )
        return replace(self, blocks=blocks, **fields)

    def _dropped_text(self) -> str:
        return ", ".join(f"{count} {reason}" for reason, count in self.dropped.items())

    def summary(self) -> str:
        """Describe the data in a few sentences.

        Returns
        -------
        str
            The numbers of phases and epochs, the wavelengths, the resolution and what was dropped.
        """
        text = f"{self.label}: {in_words(self.snapshots)} λ/B is {self.resolution_mas:.3g} mas."
        if self.dropped:
            text += f" Dropped: {self._dropped_text()}."
        return text

    def to_dict(self) -> dict[str, Any]:
        """Describe the data in plain values, ready for JSON. The phases are not among them.

        Returns
        -------
        dict
            The counts, the ranges of wavelength and baseline, the resolution, the reduced χ² of a
            single star, and every attribute but `blocks`.
        """
        return plain(
            {
                "target": self.target,
                "simulated": self.simulated,
                "n_data": self.n_data,
                "fits_amplitudes": self.fits_amplitudes,
                **extent_of(self.snapshots),
                "resolution_mas": self.resolution_mas,
                "chi2_reduced_single_star": self.chi2() / self.n_data,
                **self.meta.get("calibration", {}).get("counts", {}),
                "dropped": dict(self.dropped),
                "notes": self.notes,
                "meta": dict(self.meta),
            }
        )

    def _columns(self) -> dict[str, Any]:
        return columns_of(self.snapshots)


def check_data(data: object) -> Whitened:
    """Return the whitened form of `data`. Raise `InputError` unless it is `KernelPhases`."""
    if not isinstance(data, KernelPhases):
        raise InputError(
            f"data must be KernelPhases, not {type(data).__name__}. Open a file with kp.read(path)."
        )
    return data._white

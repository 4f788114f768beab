"""`KernelPhases`: what every reader and calibration returns, and all that an analysis takes."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kpwidgets.base.errors import InputError, check_array, check_number, counted
from kpwidgets.base.recipe import Recipe, made_by, recipe
from kpwidgets.base.result import Result, plain
from kpwidgets.base.sky import wrap_rad
from kpwidgets.core.kernel import independent_projection
from kpwidgets.phases.blocks import Block, Snapshot, project_covariance
from kpwidgets.phases.closure import ClosureTable, closure_blocks
from kpwidgets.phases.point_sources import as_companions, phases_of
from kpwidgets.phases.whitening import Whitened


@dataclass(frozen=True, eq=False, repr=False)
class KernelPhases(Result):
    """Closure or kernel phases with their covariance, as independent blocks.

    Make one with `kpwidgets.read`, `from_closure_phases` or `from_kernel`. Join two with ``+``.

    Attributes
    ----------
    blocks : tuple of Block
    target : str
    simulated : bool
        Whether displays must say that the data is simulated.
    dropped : mapping
        How many values were left out, by reason.
    notes : tuple of str
        Doubts and assumptions met on the way here.
    meta : mapping
        Where the data came from and the settings that made it, as plain values.
    """

    blocks: tuple[Block, ...]
    target: str = ""
    simulated: bool = False
    dropped: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    meta: Mapping[str, Any] = field(default_factory=dict)
    # Not an argument, so that dataclasses.replace forgets it.
    _recipe: Recipe | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        if not self.blocks:
            reasons = ", ".join(f"{count} {reason}" for reason, count in self.dropped.items())
            raise InputError(
                f"No usable closure or kernel phase is left{reasons and f' (dropped: {reasons})'}."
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
        uv1_m, uv2_m : array, shape (n, 2)
            The sides AB and BC of each triangle, east and north.
        phases_rad, errors_rad : array, shape (n,) or (n, n_channels)
            A NaN, or an error that is not positive, is dropped and counted.
        wavelength_um, bandwidth_um : float or array, shape (n_channels,)
        mjd : float or array, shape (n,)
            Triangles of different times are independent.
        """
        first_m = check_array("uv1_m", uv1_m, (None, 2), finite=False)
        n_rows, n_channels = len(first_m), np.size(wavelength_um)

        def per_value(name: str, values: Any) -> np.ndarray:
            if np.shape(values) == (n_rows,):
                values = np.repeat(np.asarray(values)[:, None], n_channels, axis=1)
            return check_array(name, values, (n_rows, n_channels), finite=False)

        if np.size(phases_rad) != n_rows * n_channels:
            raise InputError(
                f"phases_rad must hold a value for each of {n_rows} triangles and "
                f"{n_channels} wavelengths; got shape {np.shape(phases_rad)}."
            )
        table = ClosureTable(
            first_m,
            check_array("uv2_m", uv2_m, (n_rows, 2), finite=False),
            per_value("phases_rad", phases_rad),
            per_value("errors_rad", errors_rad),
            np.zeros((n_rows, n_channels), dtype=bool),
            check_array("wavelength_um", wavelength_um, (n_channels,)),
            check_array("bandwidth_um", bandwidth_um, (n_channels,)),
            check_array("mjd", mjd, (n_rows,), finite=False),
            np.zeros(n_rows),
            np.full((n_rows, n_channels), -1),
        )
        blocks, dropped = closure_blocks([table])
        return cls(blocks, target, simulated, dropped)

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
        uv_m : array, shape (n_uv, 2)
            Baselines on the sky, east and north.
        kernel : array, shape (n, n_uv)
            Takes Fourier phases to the kernel phases. Its rows may depend on one another.
        values_rad : array, shape (n,)
            A NaN, or a value whose variance is not positive, is dropped and counted.
        covariance_rad2 : array, shape (n, n), or (n,) for variances alone
        """
        baselines_m = check_array("uv_m", uv_m, (None, 2))
        operator = check_array("kernel", kernel, (None, len(baselines_m)))
        n_rows = len(operator)
        values = check_array("values_rad", values_rad, (n_rows,), finite=False)
        shape = (n_rows,) * max(np.ndim(covariance_rad2), 1)
        covariance = check_array("covariance_rad2", covariance_rad2, shape[:2], finite=False)
        covariance = covariance if covariance.ndim == 2 else np.diag(covariance)
        wavelength_um = check_number("wavelength_um", wavelength_um, 1e-3, 1e8)
        bandwidth_um = check_number("bandwidth_um", bandwidth_um, 0, wavelength_um)

        finite = np.isfinite(values) & np.isfinite(np.diag(covariance))
        kept = finite & (np.diag(covariance) > 0)
        dropped = Counter({"not finite": sum(~finite), "error not positive": sum(finite & ~kept)})
        blocks: tuple[Block, ...] = ()
        if operator[kept].any() and baselines_m.any():
            covariance = check_array("covariance_rad2", covariance[kept][:, kept], (None, None))
            snapshot = Snapshot(
                baselines_m,
                np.full(len(baselines_m), wavelength_um),
                np.full(len(baselines_m), bandwidth_um),
                operator[kept],
                values[kept],
                False,
                *project_covariance(independent_projection(operator[kept]), covariance),
                epoch or (f"MJD {mjd:.7f}" if np.isfinite(mjd) else "undated"),
                float(mjd),
            )
            blocks = (Block((snapshot,)),) if snapshot.n_data else ()
        return cls(blocks, target, simulated, plain(+dropped))

    def __add__(self, other: "KernelPhases") -> "KernelPhases":
        if not isinstance(other, KernelPhases):
            return NotImplemented
        targets = dict.fromkeys(name for d in (self, other) for name in d.target.split(" + "))
        joined = KernelPhases(
            self.blocks + other.blocks,
            " + ".join(filter(None, targets)),
            self.simulated or other.simulated,
            dict(Counter(self.dropped) + Counter(other.dropped)),
            tuple(dict.fromkeys(self.notes + other.notes)),
            {"joined": [m for d in (self, other) for m in d.meta.get("joined", [dict(d.meta)])]},
        )
        return made_by(joined, recipe("KernelPhases.__add__", self, other))

    def __radd__(self, other: Any) -> "KernelPhases":
        return self if other == 0 else NotImplemented  # so that sum() works

    @cached_property
    def _white(self) -> Whitened:
        return Whitened(self.blocks)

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
        """λ/B, with B the longest baseline and λ its shortest wavelength."""
        return float(1 / np.linalg.norm(self._white.uv_per_mas, axis=1).max())

    @property
    def label(self) -> str:
        """The target's name, marked if the data is simulated."""
        name = self.target or "Unnamed target"
        return f"{name} (simulated)" if self.simulated else name

    def residuals(self, companions: Any = None) -> np.ndarray:
        """Return the whitened residuals, shape (n_data,), of the star with these companions.

        Here and in `chi2`, `compare` and `inject`, a `Ring` or a `ModelFit` may stand for them.
        """
        return self._white.residuals(phases_of(self._white, companions))[:, 0]

    def chi2(self, companions: Any = None) -> float:
        """Return χ² for the star with these companions, against the errors as given."""
        return float(np.sum(self.residuals(companions) ** 2))

    def _observables(self, companions: Any) -> Iterator[np.ndarray]:
        phases_rad = phases_of(self._white, companions)[:, 0]
        for snapshot, rows in zip(self.snapshots, self._white.uv_rows, strict=True):
            yield snapshot.operator @ phases_rad[rows]

    def compare(self, companions: Any = None) -> dict[str, np.ndarray]:
        """Return the observables beside a model's, as `data_deg`, `model_deg` and `error_deg`.

        These are for plots. They are correlated, so use `residuals` for statistics.
        """
        models_rad = self._observables(companions)
        parts = []
        for block in self.blocks:
            first = 0
            for snapshot in block.snapshots:
                projection = snapshot.projection
                wrap = wrap_rad if snapshot.wraps else np.asarray
                model_rad = wrap(next(models_rad))
                residual_rad = projection.T @ (projection @ wrap(snapshot.values_rad - model_rad))
                variance = np.sum(projection * (snapshot.covariance_rad2 @ projection), axis=0)
                if block.shared_rad is not None:
                    shared_rad = projection.T @ block.shared_rad[first : first + snapshot.n_data]
                    variance = variance + np.sum(shared_rad**2, axis=1)
                first += snapshot.n_data
                parts.append([model_rad + residual_rad, model_rad, np.sqrt(np.abs(variance))])
        columns = np.degrees(np.concatenate(parts, axis=1))
        return dict(zip(("data_deg", "model_deg", "error_deg"), columns, strict=True))

    def inject(self, companions: Any) -> "KernelPhases":
        """Return a copy, marked as simulated, with these companions' phases added."""
        signals_rad = self._observables(companions)
        injected = self._map_snapshots(
            lambda s: replace(s, values_rad=s.values_rad + next(signals_rad)), simulated=True
        )
        model = companions if hasattr(companions, "visibility") else as_companions(companions)
        return made_by(injected, recipe("KernelPhases.inject", self, model))

    def _map_snapshots(self, change: Any, **fields: Any) -> "KernelPhases":
        blocks = tuple(replace(b, snapshots=tuple(map(change, b.snapshots))) for b in self.blocks)
        return replace(self, blocks=blocks, **fields)

    def summary(self) -> str:
        about = self.to_dict()
        low, high = (f"{value:.4g}" for value in about["wavelength_um"])
        kind = "closure" if all(snapshot.wraps for snapshot in self.snapshots) else "kernel"
        dropped = ", ".join(f"{count} {reason}" for reason, count in self.dropped.items())
        return (
            f"{self.label}: {about['n_observables']} {kind} phases, {self.n_data} independent, "
            f"from {counted(about['n_epochs'], 'epoch')} at "
            f"{low if low == high else f'{low}–{high}'} µm. λ/B is {self.resolution_mas:.3g} mas."
            + (f" Dropped: {dropped}." if dropped else "")
        )

    def to_dict(self) -> dict[str, Any]:
        snapshots = self.snapshots
        wavelength_um = np.concatenate([snapshot.wavelength_um for snapshot in snapshots])
        baseline_m = np.linalg.norm(np.concatenate([s.uv_m for s in snapshots]), axis=1)
        return plain(
            {
                "target": self.target,
                "simulated": self.simulated,
                "n_observables": sum(len(snapshot.values_rad) for snapshot in snapshots),
                "n_data": self.n_data,
                "n_epochs": len({snapshot.epoch for snapshot in snapshots}),
                "wavelength_um": [wavelength_um.min(), wavelength_um.max()],
                "baseline_m": [baseline_m.min(), baseline_m.max()],
                "resolution_mas": self.resolution_mas,
                "chi2_reduced_single_star": self.chi2() / self.n_data,
                **self.meta.get("calibration", {}).get("counts", {}),
                "dropped": dict(self.dropped),
                "notes": self.notes,
                "meta": dict(self.meta),
            }
        )

    def _columns(self) -> dict[str, Any]:
        snapshots = self.snapshots
        return {
            "epoch": [s.epoch for s in snapshots],
            "wavelength_um": [float(s.wavelength_um.mean()) for s in snapshots],
            "n_observables": [len(s.values_rad) for s in snapshots],
            "n_data": [s.n_data for s in snapshots],
            "rms_deg": [float(np.degrees(np.sqrt(np.mean(s.values_rad**2)))) for s in snapshots],
        }


def check_data(data: Any) -> Whitened:
    """Return the whitened form of `data`, which must be `KernelPhases`."""
    if not isinstance(data, KernelPhases):
        raise InputError(
            f"data must be KernelPhases, not {type(data).__name__}. Open a file with kp.read(path)."
        )
    return data._white

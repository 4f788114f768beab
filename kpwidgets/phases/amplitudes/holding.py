"""Move a data set's amplitudes between the blocks that are fitted and those that are set aside."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.phases.blocks import Block

# A reader that leaves amplitudes out gives its reason under this key of `meta`, as a clause such as
# "all 300 squared visibilities are flagged".
LEFT_OUT = "amplitudes_left_out"
_RESOLVED_V2 = 0.4  # even an equal pair of points has a median V² of 0.5


class _Data(Protocol):
    """What is needed here of `KernelPhases`."""

    @property
    def blocks(self) -> tuple[Block, ...]: ...
    @property
    def unfitted_amplitudes(self) -> tuple[Block, ...]: ...
    @property
    def meta(self) -> Mapping[str, Any]: ...
    @property
    def label(self) -> str: ...


def why_left_out(meta: Mapping[str, Any]) -> str:
    """Return why the readers of some data kept no amplitudes, or "" if none of them says."""
    reasons = [origin.get(LEFT_OUT) for origin in meta.get("joined", [meta])]
    return "; ".join(dict.fromkeys(filter(None, reasons)))


def looks_resolved(data: _Data) -> bool:
    """Return whether the amplitudes that are set aside are too low for any pair of points."""
    values = [each.values_rad for block in data.unfitted_amplitudes for each in block.snapshots]
    return bool(values) and bool(np.median(np.concatenate(values)) < _RESOLVED_V2)


def regrouped(data: _Data, fits_amplitudes: bool) -> tuple[tuple[Block, ...], tuple[Block, ...]]:
    """Return the blocks to fit and those to set aside, with the amplitudes among one or other."""
    everything = data.blocks + data.unfitted_amplitudes
    phases = tuple(block for block in everything if not block.is_amplitude)
    amplitudes = tuple(block for block in everything if block.is_amplitude)
    if not fits_amplitudes:
        if not phases:
            raise InputError(
                f"{data.label} has squared visibilities but no phases. Fit those, with "
                "amplitudes=True or --amplitudes."
            )
        return phases, amplitudes
    if not amplitudes:
        reason = why_left_out(data.meta) or "the data holds phases alone"
        raise InputError(
            f"{data.label} has no usable amplitudes: {reason}. Leave out amplitudes=True or "
            "--amplitudes, or reduce the frames again with it."
        )
    return phases + amplitudes, ()

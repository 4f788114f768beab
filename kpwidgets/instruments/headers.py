"""What each instrument's FITS header says about its frames.

To add an instrument, write a function from `Cards` to `Facts` and enter it in `INSTRUMENTS`.
It need only state what `keywords.common` does not find, or finds wrongly.
"""

import math
from collections.abc import Callable

from kpwidgets.base.sky import to_sky_matrix
from kpwidgets.instruments.facts import Cards, Facts
from kpwidgets.instruments.keywords import UM_PER_ANGSTROM, common, preset_band, read_positive
from kpwidgets.instruments.nirc2 import nirc2
from kpwidgets.instruments.presets import named_pupil

# From the AB Dor data of programme 1093. It has moved by 0.01° between calibrations.
NIRISS_V3I_YANG_DEG = 0.561
# The SUB80 subarray has this many rows, of which the lowest few are reference pixels.
NIRISS_SUB80_ROWS = 80
NIRISS_REFERENCE_ROWS = 4
# The pipeline's DO_NOT_USE and REFERENCE_PIXEL. A ramp with a jump in it is still fitted.
JWST_BAD_BITS = 1 | 2**31
# Telemetry error, defective, saturated, missing, bad in calibration and cosmic ray. The higher
# bits mark the star itself.
NICMOS_BAD_BITS = 1 | 32 | 64 | 128 | 256 | 512


def jwst(cards: Cards, v3i_yang_deg: float | None = None) -> Facts:
    """Read a header of any of JWST's cameras. `v3i_yang_deg` stands in for a missing V3I_YANG."""
    # The position angle of +y is that of the telescope's V3 axis, plus the detector's own angle.
    roll_deg = cards.number("ROLL_REF")
    detector_deg = cards.number("V3I_YANG")
    warnings = []
    if detector_deg is None:
        detector_deg = v3i_yang_deg
        warning = f"The header has no V3I_YANG, so {v3i_yang_deg}° is assumed in the sky angle."
        warnings.append(("to_sky", warning))
    if roll_deg is None or detector_deg is None:
        return Facts(bad_bits=JWST_BAD_BITS)

    to_sky = to_sky_matrix(roll_deg + detector_deg)
    if cards.number("VPARITY") == 1:  # the image is mirrored in x
        to_sky = to_sky * [-1, 1]
    return Facts(to_sky=to_sky, bad_bits=JWST_BAD_BITS, warnings=tuple(warnings))


def niriss(cards: Cards) -> Facts:
    """Read a header of JWST's NIRISS, as the pipeline writes it or as a copy in one HDU."""
    preset = named_pupil("niriss")
    # A copy in one HDU may have been shifted, so we cannot tell where its reference rows are.
    is_unshifted = cards.text("XTENSION") and cards.number("NAXIS2") == NIRISS_SUB80_ROWS
    has_reference_rows = is_unshifted and cards.text("SUBARRAY") == "SUB80"
    camera = Facts(
        pupil=preset if cards.text("PUPIL").upper() == "NRM" else None,
        pixel_scale_mas=preset.pixel_scale_mas,
        reference_rows=NIRISS_REFERENCE_ROWS if has_reference_rows else None,
    )
    band = preset_band("niriss", cards.text("FILTER"))
    return jwst(cards, NIRISS_V3I_YANG_DEG).over(camera).over(band)


def nicmos(cards: Cards) -> Facts:
    """Read a header of Hubble's NICMOS. Only camera 1 has a preset."""
    preset = named_pupil("nicmos") if cards.number("CAMERA") == 1 else None
    pa_deg = cards.number("ORIENTAT")
    return Facts(
        pupil=preset,
        # PHOTBW is the band's standard deviation, in Å. A top hat is √12 times as wide.
        bandwidth_um=read_positive(cards, "PHOTBW", times=math.sqrt(12) * UM_PER_ANGSTROM),
        pixel_scale_mas=preset.pixel_scale_mas if preset else None,
        to_sky=None if pa_deg is None else to_sky_matrix(pa_deg),
        bad_bits=NICMOS_BAD_BITS,
    )


# The reader for each value of INSTRUME, CURRINST or TELESCOP.
INSTRUMENTS: dict[str, Callable[[Cards], Facts]] = {
    "NIRISS": niriss,
    "JWST": jwst,
    "NIRC2": nirc2,
    "NICMOS": nicmos,
}


def read_facts(cards: Cards) -> Facts:
    """Return all that a header says, apart from its WCS.

    Parameters
    ----------
    cards : Cards
        The header.

    Returns
    -------
    Facts
        What the instrument's own reader finds, with the gaps filled from the common keywords.
    """
    for keyword in ("INSTRUME", "CURRINST", "TELESCOP"):
        name = cards.text(keyword).upper()
        if name in INSTRUMENTS:
            return INSTRUMENTS[name](cards).over(common(cards))
    return common(cards)

"""The warnings that a fit of companions carries, about its significance and its uniqueness."""

from collections.abc import Sequence

from kpwidgets.base.errors import counted
from kpwidgets.fitting.errors.verdict import is_detection
from kpwidgets.fitting.search_range import SearchRange
from kpwidgets.phases.point_sources import Companion

# A rule of thumb: above this, scaling the errors up is unlikely to be the whole remedy.
_POOR_CHI2_REDUCED = 3.0

NO_PHASES = (
    "Amplitudes alone cannot tell which side of the star a companion is on, so its position angle "
    "may be 180° off."
)


def unchecked_notes(why_left_out: str) -> list[str]:
    """Return a note if a file's amplitudes could not check a detection, for this reason."""
    return [f"No amplitudes checked this fit: {why_left_out}."] if why_left_out else []


def widened_note(default_mas: float, furthest_mas: float) -> str:
    """Return the note for a companion that was found beyond the default range."""
    return (
        f"Nothing within {default_mas:.4g} mas fitted well, so the search went on to "
        f"{furthest_mas:.4g} mas. Give that as the maximum separation of any contrast limits."
    )


def narrowed_notes(searched_mas: float, visible_mas: float) -> list[str]:
    """Return a note if the default range ends before the field that the data can see."""
    if searched_mas >= visible_mas:
        return []
    edge = f"to {visible_mas:.4g} mas" if visible_mas < float("inf") else "further"
    return [
        f"The range ends at {searched_mas:.4g} mas to save time, but the data can see {edge}. To "
        "go further, give max_sep_mas or --max-sep."
    ]


def alias_of_outer_notes(searched_mas: float, visible_mas: float) -> list[str]:
    """Return a note for a poor fit in a user's range, if the data can see beyond that."""
    if searched_mas >= visible_mas:
        return []
    return [
        f"The fit is poor, and the data can see beyond {searched_mas:.4g} mas. This may be a side "
        "lobe of a companion further out: search again without a maximum separation."
    ]


def poor_fit_notes(chi2_reduced: float) -> list[str]:
    """Return a note if the model fits far worse than the errors allow."""
    if chi2_reduced > _POOR_CHI2_REDUCED:
        return [
            f"A reduced χ² of {chi2_reduced:.3g} means that the stated errors are too small, "
            "the calibration is imperfect, or the model misses something."
        ]
    return []


def no_detection_note(false_alarm: float, objection: str) -> str:
    """Return the note for a fit that is not `detected`."""
    reason = f"noise alone fits as well with probability {false_alarm:.2g}"
    if is_detection(false_alarm):
        reason = objection
    return f"This is no detection: {reason}. The position and its errors mean little."


def last_source_notes(false_alarm: float) -> list[str]:
    """Return a note if the last source added, which has this false alarm, is no detection."""
    if is_detection(false_alarm):
        return []
    return [
        f"The data does not need the last source added (false alarm "
        f"{false_alarm:.2g}). Try fewer companions."
    ]


def edge_notes(companions: Sequence[Companion], field: SearchRange) -> list[str]:
    """Return a note for each source that the fit left on a bound of its separation."""
    notes = []
    for companion in companions:
        if not field.min_sep_mas < companion.sep_mas < field.max_sep_mas:
            notes.append(
                f"The source at {companion.sep_mas:.4g} mas is on the edge of the range searched, "
                "so its errors are unreliable. Widen the range."
            )
    return notes


def ambiguity_notes(
    aliases: Sequence[Sequence[Companion]], other_minima: Sequence[Sequence[Companion]]
) -> list[str]:
    """Return a note on the fit's aliases and one on its other local minima, if it has any."""
    notes = []
    if aliases:
        notes.append(
            f"The fit has {counted(len(aliases), 'alias', 'es')} that the data cannot tell from "
            f"it, {_position_of_first(aliases)}. The innermost is reported."
        )
    if other_minima:
        noun = "minimum" if len(other_minima) == 1 else "minima"
        notes.append(
            f"The fit has {len(other_minima)} other local {noun} of about the same χ², "
            f"{_position_of_first(other_minima)}. The errors cover only the solution reported."
        )
    return notes


def _position_of_first(solutions: Sequence[Sequence[Companion]]) -> str:
    """Return where the sources of the first solution are, in words."""
    positions = " and ".join(
        f"{source.sep_mas:.4g} mas, PA {source.pa_deg:.1f}°" for source in solutions[0]
    )
    if len(solutions) > 1:
        return f"one at {positions}"
    return f"at {positions}"

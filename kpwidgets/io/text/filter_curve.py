"""Recognise a filter curve among text files, so that `kpwidgets info` can say what it is."""

import re

import numpy as np

from kpwidgets.io.text.cells import parse_number

# These are rules of thumb, which decide only what a file is called.
_CELLS_LOOKED_AT = 20
_FEWEST_ROWS = 20
_LEAST_SHARE_OF_NUMERIC_LINES = 0.5
# Wavelengths rise or fall. So the share of their steps that rise must lie outside this range.
_UNORDERED_SHARE = (0.05, 0.95)
# Noise may take a transmission below zero, but its peak must be this many times as far above.
_PEAK_OVER_DIP = 10


def numbers_in(line: str) -> list[float | None]:
    """Return the first cells of a line as numbers, with None for a cell that is not one."""
    line = line.strip().rstrip(",;|")
    # A comma is a decimal sign if the other separators already split the line into numbers.
    numbers = _split_numbers(line, r"[\s;|]+")
    if len(numbers) > 1 and None not in numbers:
        return numbers
    return _split_numbers(line, r"[\s,;|]+")


def _split_numbers(line: str, separator: str) -> list[float | None]:
    cells = re.split(separator, line)
    return [parse_number(cell) for cell in cells[:_CELLS_LOOKED_AT]]


def filter_curve(lines: list[str]) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the first two columns of a text file if they look like a filter curve.

    Parameters
    ----------
    lines : list of str
        The file's lines that are not empty.

    Returns
    -------
    (ndarray, ndarray) or None
        The wavelengths in rising order and the transmissions, in the file's own units.
    """
    rows = [row[:2] for row in map(numbers_in, lines) if len(row) > 1 and None not in row]
    if len(rows) < max(_FEWEST_ROWS, _LEAST_SHARE_OF_NUMERIC_LINES * len(lines)):
        return None
    wavelength, transmission = np.array(rows, dtype=float).T
    low, high = _UNORDERED_SHARE
    is_unordered = low < np.mean(np.diff(wavelength) >= 0) < high
    if is_unordered or wavelength.min() <= 0 or np.ptp(wavelength) == 0:
        return None
    deepest_dip = max(-transmission.min(), 0)
    if transmission.max() <= _PEAK_OVER_DIP * deepest_dip:
        return None
    order = np.argsort(wavelength)
    return wavelength[order], transmission[order]

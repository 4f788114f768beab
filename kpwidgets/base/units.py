"""Conversions of time and angle that several stages and formats use."""

from datetime import datetime

MAS_PER_DEG = 3.6e6
SECONDS_PER_DAY = 86400
MJD_ZERO = datetime(1858, 11, 17)  # modified Julian dates count from this day

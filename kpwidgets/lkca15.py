"""A simulated stand-in for the paper's night on LkCa 15, whose frames are not available."""

from kpwidgets.extraction.frames import Frames
from kpwidgets.phases.point_sources import Companion, CompanionsLike
from kpwidgets.prediction.aberrations import Sinusoid
from kpwidgets.prediction.observation import Observation

# Table 1 of Ireland 2013. Its first column is from Kraus & Ireland 2012, ApJ 745, 5.
# Each source has its separation in mas, its position angle in degrees, its Δmag, and their errors.
LKCA15_TABLE = {
    "KI12": (
        Companion(67.0, 12.3, 7.40, 3.2, 2.8, 0.19),
        Companion(64.4, 334.8, 6.59, 1.5, 1.5, 0.09),
        Companion(82.5, 302.3, 7.06, 2.4, 1.5, 0.12),
    ),
    "POISE": (
        Companion(65.1, 10.9, 6.89, 3.1, 2.9, 0.18),
        Companion(62.6, 333.4, 6.36, 1.9, 2.5, 0.11),
        Companion(78.0, 302.3, 7.02, 4.1, 2.8, 0.18),
    ),
}

# The static aberration gives the paper's raw closure phases of about 3.5°, and the photons and
# pistons give errors like the table's.
_CONDITIONS = Observation(
    filter="Kp", photons_per_m2=2.5e5, piston_rad=0.42, static_rad=0.78, drift_rad=0.01
)
# One ripple that creeps across the pupil, as flexure would move it: a mode for POISE to reject.
_FLEXURE = Sinusoid(0.06, 0.8, angle_deg=25, speed_m_s=4e-5)


def simulated_lkca15(
    companions: CompanionsLike = LKCA15_TABLE["POISE"], *, seed: int = 0
) -> list[Frames]:
    """Simulate a night like that of section 4.3: 12 target and 13 calibrator sets of 12 frames.

    It uses Keck's 9-hole mask in Kp for 3.5 hours. The paper's own frames of LkCa 15 are not
    available, so this stands in for them.

    Parameters
    ----------
    companions : Companion, sequence of Companion or None, optional
        The target's sources, such as ``Ring.as_companions()``, or None for a single star. By
        default they are the three of the paper's Table 1, ``LKCA15_TABLE["POISE"]``.
    seed : int, default 0
        The seed of the aberrations and the noise.

    Returns
    -------
    list of Frames
        The 25 sets in order of time, ready for `extract`.
    """
    from kpwidgets.prediction.simulate_night import simulate_night

    return simulate_night(
        "keck-9",
        _CONDITIONS,
        companions,
        duration_hours=3.5,
        aberrations=_FLEXURE,
        steps_per_frame=0,
        seed=seed,
    )

"""The paper's equations, as plain functions of arrays (Ireland 2013, MNRAS 433, 1718).

Read these files beside the paper, in this order. Their examples run as tests.

============  ===========  ==========================================================
kernel        1.1, 3, 3.1  The matrices A, K, T and P₁, and independent kernel phases
phase_errors  2            Each cause of error; also known as ``kp.theory``
bad_pixels    2.5          Emptying the zero region of the Fourier plane
contrast      3.1          σ_c, the error of a companion's flux ratio
nearest       4.1          Nearest-neighbour calibration
optimised     4.2          Optimised calibrator weighting
poise         4.3          POISE
maxent        4.4          Maximum-entropy imaging
============  ===========  ==========================================================

Only `phase_errors` checks its arguments. For real data use ``kp.calibrate`` and the other stages,
which call these functions or are tested against them.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

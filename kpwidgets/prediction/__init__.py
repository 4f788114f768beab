"""What a pupil will measure, before there is any data (Ireland 2013, section 2).

A `Pupil` and an `Observation` enter. Simulated `Frames`, an `ErrorBudget` or a better mask leave.
Start with `observation`, which lists the conditions, and then follow one of three routes:

- Simulated frames: `simulate` and `simulate_night` drive `simulator`, which draws on
  `aberrations`, `spectrum`, `refraction`, `rendering` and `detector`.
- The error budget: `budget` adds up `error_terms`, which draws on `fringe_response`.
- The mask optimiser: `mask_search` moves the holes, and `mask_merit` scores each layout.
"""

"""``python -m validation [PART...]``."""

import sys
import warnings
from importlib import import_module

PARTS = [
    "real_frames",
    "real_amplitudes",
    "amplitude_bias",
    "resolved_stars",
    "scene_coverage",
    "shared_errors",
    "statistics",
    "nights",
    "lkca15",
]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or PARTS:
        if part not in PARTS:
            sys.exit(f"Choose from: {', '.join(PARTS)}")
        print(f"\n## {part}\n", flush=True)
        import_module(f"validation.{part}").run()

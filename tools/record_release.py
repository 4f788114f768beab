"""Record a release's public interface, and a small simulated file in each of its formats.

    python tools/record_release.py tests/support/release_2

Run it once, when a release is made. The tests then hold every later commit to that folder, so
never record over an old one: it stands for users' programs and files.
"""

import contextlib
import json
import sys
import warnings
from pathlib import Path

import kpwidgets as kp

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
import released


def write_files():
    """Write a file of each format into the current folder."""
    keck = kp.Pupil.named("keck-9")
    mask = keck.with_holes(keck.holes_m[:5])
    observation = kp.Observation(n_frames=8, frame_pixels=48, pixel_scale_mas=20)
    night = kp.simulate_night(
        mask, observation, kp.Companion(120, 65, 4), n_target_sets=2, n_calibrator_sets=4, seed=1
    )
    sets = kp.extract(night)
    data = kp.calibrate(sets, beta=100)
    fit = kp.fit_companions(data, max_sep_mas=200)
    with_faults = kp.simulate(
        mask,
        kp.Observation(n_frames=2, frame_pixels=32, pixel_scale_mas=20),
        to_sky=30,
        bad_pixel_fraction=0.01,
        saturation=1e4,
    )

    for ending in ("fits", "oifits", "kpfits"):
        kp.write(data, f"phases.{ending}")
    kp.write_mask(mask, "mask.csv")
    kp.write_frames(with_faults, "frames.fits")
    kp.write(kp.sample(data, fit, n_steps=20, seed=0), "chain.npz")
    kp.write_image(kp.maxent(data, n_pixels=16), "image.fits")

    widgets = [
        kp.MaskDesigner("mask.csv", observation, sigma=3),
        kp.CalibratorSelector(sets, method="nearest", n_nearest=2),
        kp.ContrastExplorer("phases.fits", "phases.oifits", sigma=4, max_sep_mas=200),
        kp.CompanionFitter("phases.fits", max_sep_mas=200, seed=3),
        kp.ImageExplorer("phases.fits", n_pixels=16, stretch="sqrt"),
        kp.Workbench("phases.fits"),
    ]
    for widget in widgets:
        widget.save(f"state_{type(widget).__name__}.json")


def write_json(name, values):
    """Write a dictionary with one entry a line, so that it can be searched."""
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in values.items()]
    Path(name).write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def main(folder):
    """Make `folder`, which must be new, and fill it."""
    Path(folder).mkdir()
    public = {name: released.find(name) for name in released.public_names()}
    with contextlib.chdir(folder), warnings.catch_warnings(action="ignore"):
        write_files()
        write_json("names.json", {name: released.describe(public[name]) for name in sorted(public)})
        write_json("flags.json", released.flags())
        write_json("contents.json", {name: read(name) for name, read in released.READERS.items()})


if __name__ == "__main__":
    main(sys.argv[1])

"""Each format of ours keeps opening its older files, and says clearly when a file is too new.

The files are those of the first release. Raising a format's constant stands for a later kpwidgets,
and raising the number in a copy of the file stands for a file that a later kpwidgets wrote.
"""

import json
import re
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pytest
from astropy.io import fits

import kpwidgets as kp

RELEASE_1 = Path(__file__).parents[1] / "support" / "release_1"
WIDGETS = (
    *("CalibratorSelector", "CompanionFitter", "ContrastExplorer"),
    *("ImageExplorer", "MaskDesigner", "Workbench"),
)


@dataclass
class Reader:
    """One way to open one file. `read` returns plain values, which can be compared."""

    file: str
    constant: str
    read: Callable


def read_phases(path):
    data = kp.read(path)
    return data.n_data, data.chi2(), data.chi2(kp.Companion(100, 30, 4))


def extract_phases(path):
    return [image_set.summary() for image_set in kp.extract(path, progress=False)]


def read_frames(path):
    return kp.read_frames(path).summary()


def read_mask(path):
    return kp.Pupil.read(path).to_dict()


def state_reader(kind):
    def load(path):
        widget = getattr(kp, kind)()
        widget.load(path)
        # A widget gives its state in the current version, whichever version it loaded.
        return re.sub(r'"version": \d+', "", json.dumps(widget.to_dict()))

    return Reader(f"state_{kind}.json", "widgets.saved_state.STATE_VERSION", load)


READERS = {
    "saved phases": Reader("phases.fits", "io.saved_phases.VERSION", read_phases),
    "frames": Reader("frames.fits", "io.frames.write.VERSION", read_frames),
    "mask table": Reader("mask.csv", "io.mask_table.VERSION", read_mask),
    "OIFITS": Reader("phases.oifits", "io.oifits.read.EXPORT_VERSION", read_phases),
    "OIFITS to calibrate": Reader("phases.oifits", "io.oifits.read.EXPORT_VERSION", extract_phases),
    "KPFITS": Reader("phases.kpfits", "io.kpfits.layouts.VERSION", read_phases),
    "KPFITS to calibrate": Reader("phases.kpfits", "io.kpfits.layouts.VERSION", extract_phases),
    **{kind: state_reader(kind) for kind in WIDGETS},
}
every_reader = pytest.mark.parametrize("reader", READERS.values(), ids=READERS)


@pytest.fixture(autouse=True)
def in_a_copy_of_the_release(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASE_1, tmp_path / "release"))


def state_version(name, version):
    """Change the version that a file states, and nothing else."""
    if name.endswith("fits"):
        assert fits.getval(name, "KPVERS") == 1
        fits.setval(name, "KPVERS", value=version)
        return
    text = Path(name).read_text("utf-8")
    changed, n_changes = re.subn(r'(version"?: )1\b', rf"\g<1>{version}", text, count=1)
    assert n_changes == 1
    Path(name).write_text(changed, "utf-8")


@every_reader
def test_a_file_of_version_1_opens_unchanged_after_the_format_moves_on(reader, monkeypatch):
    today = reader.read(reader.file)
    monkeypatch.setattr(f"kpwidgets.{reader.constant}", 7)
    assert reader.read(reader.file) == today

    # The reader does heed that constant, so the check above is not an empty one.
    state_version(reader.file, 8)
    with pytest.raises(kp.InputError, match="reads up to version 7"):
        reader.read(reader.file)


@every_reader
def test_a_file_of_a_later_version_is_refused_with_the_remedy(reader):
    state_version(reader.file, 99)
    message = rf"{reader.file}: The file is of version 99 .*Upgrade to a newer kpwidgets"
    with pytest.raises(kp.InputError, match=message):
        reader.read(reader.file)


def test_a_later_mask_table_is_blamed_on_its_version_and_not_on_its_columns():
    state_version("mask.csv", 99)
    path = Path("mask.csv")
    path.write_text(path.read_text().replace("x,y,diameter", "east,north,width,shape"))
    with pytest.raises(kp.InputError, match=r"version 99 .*Upgrade"):
        kp.Pupil.read(path)


def test_a_later_kpfits_file_is_blamed_on_its_version_and_not_on_its_layout(command):
    state_version("phases.kpfits", 99)
    fits.setval("phases.kpfits", "EXTNAME", value="KERNEL", extname="KER-MAT")
    code, _, error = command("info", "phases.kpfits")
    assert code == 2
    assert re.search(r"version 99 .*Upgrade", error)

"""Mask tables as people type them, as spreadsheets save them, and as we write them."""

from dataclasses import replace

import numpy as np
import pytest

import kpwidgets as kp

HOLES = [[0, -2.64], [-2.286, 0.5], [1.143, 1.98]]
PLAIN = "x,y,diameter\n0,-2.64,0.82\n-2.286,0.5,0.82\n1.143,1.98,0.82\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
IN_MM = "0 -2640 820\n-2286 500 820\n1143 1980 820\n"

SAME = {
    "mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 bare": PLAIN.encode("utf-16-be"),
    "code page": ("Maske für Ø 8 m;;\n;;\n" + GERMAN.replace("-", "–")).encode("cp1252"),
    "old mac": PLAIN.replace("\n", "\r"),
    "excel hint": "sep=;\n" + GERMAN,
    "quoted commas": '"x","y","diameter"\n0,"-2,64","0,82"\n"-2,286","0,5","0,82"\n'
    '"1,143","1,98","0,82"',
    "typeset minus": PLAIN.replace("-", "−"),
    "title": "Mask 2, version 3, 2026\n\n# x and y on the primary\n" + PLAIN + "\n,,\nThe end\n",
    "commented header": "# x y diameter\n" + PLAIN.split("\n", 1)[1],
    "comments": PLAIN.replace("0.82\n", "0.82  # east, 2\n# 9,9,9\n", 1),
    "order": "Hole,Diameter,x err,Y,X,note\n1,.82,1,-2.64,0,a b\n2,.82,1,.5,-2.286\n"
    "3,.82,1,1.98,1.143,",
    "numbered": "#,x,y,d\n1,0,-2.64,0.82\n2,-2.286,0.5,0.82\n3,1.143,1.98,0.82\n",
    "index column": ",x,y,d\n1,0,-2.64,0.82\n2,-2.286,0.5,0.82\n3,1.143,1.98,0.82\n",
    "units": "X (mm)  Y [mm]  Diameter / mm\n" + IN_MM,
    "suffixes": "x_mm y_mm diameter_mm\n" + IN_MM,
    "units row": "x y diameter\nmm mm mm\n" + IN_MM,
    "units comment": "# Units: millimetres\nx y diameter\n" + IN_MM,
    "mixed units": PLAIN.replace("0.82", "82").replace("x,y,diameter", "x (m),y (m),diam (cm)"),
    "units in cells": PLAIN.replace("0.82", "0.82 m"),
    "radius": PLAIN.replace("diameter", "radius").replace("0.82", "0.41"),
    "no header": PLAIN.split("\n", 1)[1],
    "markdown": "|x|y|d|\n|--|--|--|\n|0|-2.64|.82|\n|-2.286|.5|.82|\n|1.143|1.98|.82|",
}


def saved(tmp_path, content):
    path = tmp_path / "mask.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_same_mask(tmp_path, form):
    pupil = kp.Pupil.read(saved(tmp_path, SAME[form]))
    assert pupil.holes_m == pytest.approx(np.array(HOLES))
    assert pupil.diameter_m == pytest.approx(0.82)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("x y diameter\n" + IN_MM, "millimetres or metres"),
        ("x(mm) y(mm) diameter\n" + IN_MM, "millimetres or metres"),
        (PLAIN.replace("0.82", "820"), "one in millimetres"),
        (PLAIN.replace("x,", "x (inch),"), "'inch' is not known"),
        (PLAIN.replace(".", ","), "decimal commas"),
        (PLAIN.replace("0.5", "nan"), "Line 3: y is 'nan'"),
        (PLAIN + "nan,nan,nan", "Line 5"),
        (PLAIN + "#DIV/0!,1,0.82", "Line 5 holds the spreadsheet's error #DIV/0!"),
        (PLAIN + "#WERT!,#WERT!,#WERT!", "Line 5 holds"),
        (PLAIN + "Err:502,Err:502,Err:502", "Line 5 holds"),
        ("x,y\n0,0\n1,0\n0,1", "diameter"),
        (PLAIN.replace("x,y", "x,y,x"), "Two columns"),
        (b"PK\x03\x04", "Save the table as CSV"),
        ("# kpwidgets mask version: 2\n" + PLAIN, "newer"),
        (PLAIN * 30, "limit of 64"),
    ],
)
def test_a_faulty_or_ambiguous_table_is_refused_with_its_cause(tmp_path, content, words):
    with pytest.raises(kp.InputError, match=rf"mask\.txt.*{words}"):
        kp.Pupil.read(saved(tmp_path, content))


def test_a_unit_given_as_an_argument_settles_an_ambiguous_table(tmp_path):
    pupil = kp.Pupil.read(saved(tmp_path, "x y diameter\n" + IN_MM), unit="mm")
    assert pupil.holes_m == pytest.approx(np.array(HOLES))


@pytest.mark.parametrize("length", ["-2,640", "-2.640"])
def test_millimetres_whose_thousands_may_be_grouped_get_a_warning(tmp_path, length):
    table = f"x (mm);y (mm);d (mm)\n0;{length};820\n-2,286;500;820\n1,143;1,980.5;820\n"
    with pytest.warns(kp.KpwidgetsWarning, match=f"'{length}'.*separates thousands"):
        kp.Pupil.read(saved(tmp_path, table))


@pytest.mark.parametrize(
    "table",
    [
        "x(mm) y(mm) d(mm)\n12.345 -2640.000 820\n-2286.000 500 820\n1143.000 1980 820\n",
        PLAIN.replace("0.82", "820").replace("x,y,diameter", "x (m),y (m),diameter (mm)"),
    ],
)
@pytest.mark.filterwarnings("error::kpwidgets.KpwidgetsWarning")
def test_three_true_decimals_get_no_warning(tmp_path, table):
    assert kp.Pupil.read(saved(tmp_path, table)).n_holes == 3


def test_a_saved_mask_comes_back_whole(tmp_path):
    pupil = replace(kp.Pupil.named("niriss").turned(3).sampled(0.3), name='a,=b\n"<c>')
    kp.write_mask(pupil, tmp_path / "mask.csv")
    again = kp.Pupil.read(tmp_path / "mask.csv")
    assert again.to_dict() == pupil.to_dict() | {"source": ""}
    assert (again.telescope, again.angle_deg) == (pupil.telescope, 3)
    assert ",=" not in (tmp_path / "mask.csv").read_text()
    with pytest.raises(kp.InputError, match="exists"):
        kp.write_mask(pupil, tmp_path / "mask.csv")


def test_a_hash_names_the_holes_unless_it_comments_one_out(tmp_path):
    rows = [f"{k},{x},{y},0.82" for k, (x, y) in enumerate([*HOLES, (4, 4)], 1)]
    named = "hole,x,y,diameter\n" + "".join(f"#{row}\n" for row in rows)
    assert kp.Pupil.read(saved(tmp_path, named)).n_holes == 4
    one_out = "hole,x,y,diameter\n#NOTE!\n" + "\n".join(rows[:3]) + f"\n#{rows[3]}"
    assert kp.Pupil.read(saved(tmp_path, one_out)).holes_m == pytest.approx(np.array(HOLES))

"""Blind fits to public files, by command and by widget. These fix the sign conventions."""

import json

import pytest

import kpwidgets as kp

CASES = {
    "hd142527": (None, {840}, {"sep_mas": (48.8, 1), "pa_deg": (76, 1), "dmag": (4.69, 0.1)}),
    "amical-simulated": (
        None,
        {15},
        {"sep_mas": (147.1, 0.3), "pa_deg": (46.8, 0.1), "dmag": (5.98, 0.01)}
        | {"sep_err_mas": (1.5, 0.2), "pa_err_deg": (0.55, 0.06), "dmag_err": (0.02, 0.004)},
    ),
    "abdor-simulated": (
        400,
        {15},
        {"sep_mas": (357, 1), "pa_deg": (291.6, 0.2), "dmag": (4.32, 0.02)}
        | {"sep_err_mas": (13, 1), "pa_err_deg": (1.25, 0.1), "dmag_err": (0.16, 0.02)},
    ),
    "iota-peg": (15, {48}, {"sep_mas": (10.3, 0.2), "pa_deg": (355.5, 1), "dmag": (1.3, 0.4)}),
}


@pytest.mark.parametrize("name", CASES)
def test_blind_fit(real, command, name):
    max_sep_mas, n_data, expected = CASES[name]
    paths = kp.datasets.fetch(name)
    code, out, _ = command(
        "fit", *paths, "--json", *(["--max-sep", max_sep_mas] if max_sep_mas else [])
    )
    assert code == 0
    by_widget = kp.CompanionFitter(paths, max_sep_mas=max_sep_mas).fit.to_dict()
    for result in (json.loads(out), by_widget):
        assert result["n_data"] in n_data
        assert result["sigma"] > 4
        for key, (value, tolerance) in expected.items():
            assert result["companions"][0][key] == pytest.approx(value, abs=tolerance), key

"""Public files of resolved stars, wide pairs and dust, by the command line.

The references are the values that the files' publishers state, and fits by pmoired 26.10.1.
"""

import json
from dataclasses import replace

import numpy as np
import pytest

import kpwidgets as kp

approx = pytest.approx


@pytest.fixture
def run(real, command):
    def run(name, *flags, verb="fit"):
        paths = kp.datasets.fetch(name)
        code, out, err = command(verb, *paths[: 1 if name == "ax-cir" else None], "--json", *flags)
        assert code == 0, err
        return json.loads(out)

    return run


@pytest.mark.parametrize(
    ("name", "sep_mas", "pa_deg"),
    [
        ("ax-cir", approx(29.2, abs=0.4), approx(167.7, abs=0.5)),
        ("94-aqr", approx(153.56, abs=0.3), approx(172.87, abs=0.1)),
        ("delta-sco", approx(105.2, abs=0.3), approx(10.9, abs=0.2)),
    ],
)
def test_the_default_fit_is_in_the_right_place(run, name, sep_mas, pa_deg):
    result = run(name)
    assert result["detected"]
    assert result["companions"][0]["sep_mas"] == sep_mas
    assert result["companions"][0]["pa_deg"] == pa_deg


def test_iota_peg_is_corrected_for_its_stars_sizes(run):
    result = run("iota-peg")
    assert result["detected"]
    assert result["n_data"] == 48
    assert result["companions"][0]["dmag"] == approx(1.62, abs=0.05)
    assert "resolved" in result["verdict"]


@pytest.mark.parametrize(("name", "reason"), [("canopus", "one resolved"), ("wr137", "extended")])
def test_what_is_no_pair_is_not_claimed(run, name, reason):
    result = run(name)
    assert result["sigma"] > 5
    assert not result["detected"]
    assert reason in result["verdict"]
    assert "--amplitudes" in result["verdict"]


def test_canopus_is_not_claimed_even_without_its_amplitudes(real):
    fit = kp.fit_companions(replace(kp.read(kp.datasets.fetch("canopus")), unfitted_amplitudes=()))
    assert not fit.detected
    assert "about 7.2 mas across" in fit.verdict


@pytest.mark.parametrize(("night", "sep_mas", "pa_deg"), [(0, 4.436, 15.9), (3, 4.287, 0.8)])
def test_omicron_leo_with_every_channel(real, night, sep_mas, pa_deg):
    # On the second of these nights, point sources fit the phases best at twice the separation.
    data = kp.read(sorted(kp.datasets.fetch("omicron-leo"))[night], instrument="GRAVITY_SC")
    fit = kp.fit_companions(data, max_sep_mas=60)
    assert fit.detected
    assert fit.companions[0].sep_mas == approx(sep_mas, abs=0.03)
    assert fit.companions[0].pa_deg == approx(pa_deg, abs=0.4)
    assert fit.companions[0].flux_ratio == approx(0.25, abs=0.03)


def test_ax_cir_with_amplitudes(run):
    result = run("ax-cir", "--amplitudes")
    (found,) = result["companions"]
    assert result["detected"]
    assert found["sep_mas"] == approx(29.18, abs=0.08)
    assert found["pa_deg"] == approx(167.68, abs=0.12)
    assert 0.0083 < found["flux_ratio"] < 0.0104
    assert result["star_diameter_mas"] == approx(0.825, abs=0.008)


def test_iota_peg_with_amplitudes(run):
    result = run("iota-peg", "--amplitudes")
    (found,) = result["companions"]
    assert result["detected"]
    assert found["sep_mas"] == approx(10.311, abs=0.003)
    assert found["pa_deg"] == approx(355.64, abs=0.03)
    assert found["flux_ratio"] == approx(0.224, abs=0.004)
    assert result["star_diameter_mas"] == approx(1.036, abs=0.005)
    assert found["diameter_mas"] == approx(0.64, abs=0.02)


@pytest.mark.parametrize(
    ("name", "diameter_mas"),
    [("canopus", approx(7.15, abs=0.15)), ("alpha-cen-a", approx(8.258, abs=0.015))],
)
def test_single_stars_with_amplitudes(run, name, diameter_mas):
    result = run(name, "--amplitudes")
    assert not result["detected"]
    assert result["star_diameter_mas"] == diameter_mas


def test_a_masks_miscalibrated_amplitudes_leave_its_companion_in_place(run):
    result = run("hd142527", "--amplitudes")
    assert result["detected"]
    assert 46 < result["companions"][0]["sep_mas"] < 50


def test_limits_and_a_survey_use_the_amplitudes(run):
    flags = ("--subtract", "--max-sep", 40)
    by_phases = run("ax-cir", *flags, verb="limits")
    with_amplitudes = run("ax-cir", *flags, "--amplitudes", verb="limits")
    assert np.median(with_amplitudes["dmag"]) > np.median(by_phases["dmag"]) + 0.1
    table = run("iota-peg", "--amplitudes", "--max-sep", 15, verb="survey")
    assert table["n_data"] == [48 + 96]
    assert table["dmag"] == [approx(1.62, abs=0.03)]


def test_what_a_real_pair_leaves_in_the_phases_is_no_further_companion(real):
    path = sorted(kp.datasets.fetch("omicron-leo"))[0]
    data = kp.read(path, instrument="GRAVITY_SC")
    signals_rad = data._observables(kp.fit_companions(data, max_sep_mas=10))
    left = data._map_snapshots(lambda s: replace(s, values_rad=s.values_rad - next(signals_rad)))
    fit = kp.fit_companions(replace(left, unfitted_amplitudes=()), max_sep_mas=60)
    assert fit.evidence[0].delta_chi2 > 100 * fit.chi2_reduced
    assert not fit.detected

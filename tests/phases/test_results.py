"""What every result offers: a dictionary, a table, a text, a notebook display and a plot."""

import copy
import json
import pkgutil
from functools import cache
from importlib import import_module

import matplotlib
import numpy as np
import pytest
from astropy.table import Table
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

import kpwidgets as kp
from kpwidgets.base.result import Result

DATA = kp.datasets.simulated_binary()
QUIET = {"progress": False}


def point_source(u_per_mas, v_per_mas, flux_ratio):
    return 1 + flux_ratio * np.exp(-2j * np.pi * (109 * u_per_mas + 51 * v_per_mas))


# How to make a small example of each class of result.
MAKERS = {
    "Bootstrap": lambda: kp.bootstrap(DATA + DATA.inject(None), n_draws=20, **QUIET),
    "CalibratorCheck": lambda: kp.check_calibrators(example("ImageSets"), max_sep_mas=100),
    "CompanionFit": lambda: kp.fit_companions(DATA),
    "ContrastCurve": lambda: kp.contrast_curve(DATA),
    "ErrorBudget": lambda: kp.error_budget(example("Pupil")),
    "Frames": lambda: kp.simulate("keck-9", kp.Observation(n_frames=2), **QUIET),
    "ImageSet": lambda: example("ImageSets")[0],
    "ImageSets": kp.datasets.simulated_sets,
    "KernelPhases": lambda: DATA,
    "ModelComparison": lambda: kp.compare_models([example("CompanionFit"), example("ModelFit")]),
    "ModelFit": lambda: kp.fit_model(DATA, point_source, {"flux_ratio": (0, 0.1)}, **QUIET),
    "NullTests": lambda: kp.null_tests(example("ImageSets"), n_trials=2, max_sep_mas=100, **QUIET),
    "Posterior": lambda: kp.sample(DATA, n_steps=60, seed=0, **QUIET),
    "Pupil": lambda: kp.Pupil.named("keck-9"),
    "SkyImage": lambda: kp.maxent(DATA, n_pixels=16, **QUIET),
    "Survey": lambda: kp.survey([DATA], max_sep_mas=150, **QUIET),
    "Survival": lambda: kp.signal_survival(
        example("ImageSets"), inject=kp.Companion(100, 30, 6), **QUIET
    ),
}
# These describe an instrument, and hold no data that could be simulated.
WITHOUT_DATA = {"ErrorBudget", "Pupil"}
# Users meet these only through a subclass that has an example.
ONLY_BASES = {"Aperture"}


@cache
def example(name):
    return MAKERS[name]()


def subclasses(cls):
    for subclass in cls.__subclasses__():
        yield subclass
        yield from subclasses(subclass)


def drawn_texts(result):
    figure = Figure()
    result.plot(figure.subplots())
    return [text.get_text() for text in figure.findobj(Text)]


def test_every_class_of_result_has_an_example():
    # The package loads lazily, and a class is known only once its module has been imported.
    for module in pkgutil.walk_packages(kp.__path__, "kpwidgets."):
        if not module.name.endswith("__main__"):
            import_module(module.name)
    ours = {cls.__name__ for cls in subclasses(Result) if cls.__module__.startswith("kpwidgets.")}
    # A private class is only a step in the display of a public one.
    public = {name for name in ours if not name.startswith("_")}
    assert public - ONLY_BASES == set(MAKERS)


@pytest.mark.parametrize("name", MAKERS)
def test_every_result_converts_and_says_if_it_is_simulated(name, tmp_path):
    result = example(name)
    assert type(result).__name__ == name
    about = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    kp.write_table(result, tmp_path / "table.ecsv")
    table = Table.read(tmp_path / "table.ecsv")
    assert len(table) == len(result.to_table()) > 0
    assert result.summary() in str(result)
    assert result.summary() in repr(result)

    assert ("simulated" in result._repr_html_()) == (name not in WITHOUT_DATA)
    if name == "Survey":  # each of its rows has its own origin
        assert about["origin"] == list(table["origin"]) == ["simulated"]
    elif name == "ImageSets":  # and so has each of its sets
        assert all(each["simulated"] is True for each in about["sets"])
    elif name not in WITHOUT_DATA:
        assert about["simulated"] is True
        assert table.meta["simulated"] is True


@pytest.mark.parametrize("name", MAKERS)
def test_every_plot_says_if_it_is_simulated_and_changes_no_setting(name):
    settings = dict(matplotlib.rcParams)
    texts = drawn_texts(example(name))
    assert any("simulated" in text for text in texts) == (name not in WITHOUT_DATA)
    assert dict(matplotlib.rcParams) == settings


@pytest.mark.parametrize("name", ["CompanionFit", "KernelPhases", "Pupil"])
def test_a_users_subclass_draws_the_plot_of_its_parent(name):
    class Mine(type(example(name))):
        pass

    mine = copy.copy(example(name))
    object.__setattr__(mine, "__class__", Mine)  # results are frozen
    assert drawn_texts(mine) == drawn_texts(example(name))


def test_a_new_kind_of_result_is_told_that_it_has_no_plot():
    class Spectrum(Result):
        pass

    with pytest.raises(NotImplementedError, match="Spectrum has no plot"):
        Spectrum().plot()


def test_tables_have_units():
    table = example("CompanionFit").to_table()
    assert [str(table[name].unit) for name in ("sep_mas", "pa_err_deg", "dmag")] == [
        "mas",
        "deg",
        "mag",
    ]


def test_maps_show_east_to_the_left():
    ax = example("CompanionFit").plot(Figure().subplots())
    assert ax.xaxis_inverted()
    assert not ax.yaxis_inverted()


def test_a_map_is_drawn_over_the_range_searched_and_no_further():
    fit = kp.fit_companions(kp.datasets.simulated_binary(), min_sep_mas=80, max_sep_mas=140)
    ax = fit.plot()
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1]
    angles_rad = np.arange(0.3, 6, 0.5)
    directions = np.column_stack([np.cos(angles_rad), np.sin(angles_rad)])
    for sep_mas, is_drawn in ((77, False), (83, True), (137, True), (143, False)):
        columns, rows = ax.transData.transform(sep_mas * directions).astype(int).T
        is_coloured = pixels[rows, columns, :3].min(axis=1) < 250
        assert np.mean(is_coloured == is_drawn) > 0.9

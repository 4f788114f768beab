import json

import matplotlib
import numpy as np
import pytest
from astropy.table import Table
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import kpwidgets as kp

DATA = kp.datasets.simulated_binary()
MAKERS = {
    "data": lambda: DATA,
    "fit": lambda: kp.fit_companions(DATA),
    "curve": lambda: kp.contrast_curve(DATA),
    "posterior": lambda: kp.sample(DATA, n_steps=60, seed=0),
}


@pytest.mark.parametrize("kind", MAKERS)
def test_every_result_converts_plots_and_says_it_is_simulated(kind, tmp_path):
    result, settings = MAKERS[kind](), dict(matplotlib.rcParams)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["simulated"] is True
    assert "simulated" in result._repr_html_()
    kp.write_table(result, tmp_path / "table.ecsv")
    assert Table.read(tmp_path / "table.ecsv").meta["simulated"] is True
    figure = Figure()
    result.plot(figure.subplots())
    assert any("simulated" in text.get_text() for text in figure.findobj(matplotlib.text.Text))
    assert dict(matplotlib.rcParams) == settings


def test_tables_have_units():
    table = kp.fit_companions(DATA).to_table()
    assert [str(table[name].unit) for name in ("sep_mas", "pa_err_deg", "dmag")] == [
        "mas",
        "deg",
        "mag",
    ]


def test_maps_show_east_to_the_left():
    ax = kp.fit_companions(DATA).plot(Figure().subplots())
    assert ax.xaxis_inverted()
    assert not ax.yaxis_inverted()


def test_a_map_is_drawn_over_the_range_searched_and_no_further():
    fit = kp.fit_companions(kp.datasets.simulated_binary(), min_sep_mas=80, max_sep_mas=140)
    ax = fit.plot()
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    pixels, turns = np.asarray(canvas.buffer_rgba())[::-1], np.exp(1j * np.arange(0.3, 6, 0.5))
    for sep_mas, is_drawn in ((77, False), (83, True), (137, True), (143, False)):
        places = ax.transData.transform((sep_mas * turns).view(float).reshape(-1, 2))
        columns, rows = places.astype(int).T
        assert np.mean((pixels[rows, columns, :3].min(axis=1) < 250) == is_drawn) > 0.9

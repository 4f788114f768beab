"""Processes and a dask cluster, on loopback, give the numbers of a serial run."""

import os
import pickle
import signal
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from helpers import NIRISS_M, observe, oifits_hdus

import kpwidgets as kp
from kpwidgets.calibration.calibrate import Recalibration

SEARCH_RANGE = {"max_sep_mas": 150}


@pytest.fixture(scope="module")
def frames(tmp_path_factory):
    observation = kp.Observation(n_frames=6, frame_pixels=64, pixel_scale_mas=20, static_rad=0.3)
    night = kp.simulate_night("keck-9", observation, n_target_sets=3, n_calibrator_sets=4)
    path = tmp_path_factory.mktemp("frames") / "first.fits"
    kp.write_frames(night[0], path)
    return [path, *night[1:]]


@pytest.fixture(scope="module")
def targets(tmp_path_factory):
    paths = [tmp_path_factory.mktemp("targets") / f"{seed}.fits" for seed in range(12)]
    for seed, path in enumerate(paths[1:]):  # the first is missing
        rng = np.random.default_rng(seed)
        companions = [(130, 40, 3)] if seed % 2 else []
        oifits_hdus(observe(NIRISS_M, companions, 0.5, rng, (0, 9))).writeto(path)
    return paths


def surveyed(targets, executor=None):
    table = kp.survey(targets, at_mas=100, executor=executor, **SEARCH_RANGE).to_table()
    assert list(table["status"]).count("failed") == 1
    return np.array([table[name] for name in ("sigma", "sep_mas", "dmag_at_100_mas")])


def everything(frames, targets, executor=None):
    sets = kp.extract(frames, executor=executor)
    injection = {"method": "injection", "executor": executor, **SEARCH_RANGE}
    return [
        np.array([each.values_rad for each in sets]),
        kp.signal_survival(sets, "nearest", executor=executor).fractions,
        kp.contrast_curve(kp.calibrate(sets, check=False), n_trials=200, **injection).dmag,
        kp.contrast_curve(sets, n_trials=30, **injection).dmag,
        surveyed(targets[:3], executor),
    ]


@pytest.fixture(scope="module")
def serial(frames, targets):
    return everything(frames, targets)


def assert_same(found, expected):
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-5, atol=1e-9)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        # With no dashboard the scheduler still serves health checks, so give it a free port.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_dashboard_address=None,
        local_directory=str(tmp_path_factory.mktemp("dask")),
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as connected:
        yield connected


def test_a_process_pool_and_the_loss_of_its_worker(frames, targets, serial):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert_same(everything(frames, targets, pool), serial)
        os.kill(pool.submit(os.getpid).result(), signal.SIGTERM)
        errors = kp.survey(targets[1:3], executor=pool).to_table()["error"]
    assert all("BrokenProcessPool" in error for error in errors)


@pytest.mark.parametrize("method", ["poise", "optimised", "nearest", "none"])
def test_every_calibration_can_be_sent_to_a_worker(frames, method):
    again = Recalibration(kp.extract(frames), {"method": method, **SEARCH_RANGE})
    signal_rad = again.signal_rad(kp.Companion(100, 30, 4))
    sent = pickle.loads(pickle.dumps(again))
    assert_same([sent.with_added(signal_rad).values_rad], [again.with_added(signal_rad).values_rad])


def test_a_dask_cluster(frames, targets, serial, client):
    assert_same(everything(frames, targets, client), serial)


def test_a_survey_outlives_a_dask_worker(targets, client, tmp_path):
    from distributed import WorkerPlugin

    held = tmp_path / "held"
    address, pid = next(iter(client.run(os.getpid).items()))

    class Hold(WorkerPlugin):
        """Stall one worker at its first job, so that it is sure to be lost with work in hand."""

        def transition(self, key, start, finish, **_):
            if finish == "executing" and os.getpid() == pid:
                held.touch()
                time.sleep(120)

    client.register_plugin(Hold(), name="hold")
    with ThreadPoolExecutor(1) as aside:
        running = aside.submit(surveyed, targets, client)
        while not held.exists() and not running.done():
            time.sleep(0.02)
        os.kill(pid, signal.SIGKILL)
        found = running.result(120)
    assert held.exists()
    assert address not in client.nthreads()
    assert_same(found, surveyed(targets))

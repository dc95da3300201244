"""Resampling on a real Dask cluster, whose scheduler and two workers run on the loopback."""

import os
import subprocess
import sys

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster, WorkerPlugin

import bayes_ic as bi
from bayes_ic import threads
from bayes_ic.inference.resampling import repeat
from benchmarks import study
from tests.support import FAMILIES, mixed
from tests.test_processes import resampled


class Crash(WorkerPlugin):
    """The first worker to start its third task dies there, without a word."""

    def __init__(self, marker):
        self.marker, self.started = marker, 0

    def transition(self, key, start, finish, **more):
        self.started += finish == "executing"
        if self.started >= 3:
            try:
                self.marker.touch(exist_ok=False)
            except FileExistsError:
                return
            os._exit(1)


@pytest.fixture(scope="module")
def scheduler():
    where, workers = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}, []
    with LocalCluster(n_workers=0, **where) as cluster, Client(cluster) as own:
        yield own, workers
        for worker in workers:
            worker.kill()
            worker.wait()


@pytest.fixture
def client(scheduler):
    """Two live workers. They are started here, as Dask does not always replace one that dies."""
    own, workers = scheduler
    command = [sys.executable, "-m", "distributed.cli.dask_worker", own.scheduler.address]
    command += ["--no-nanny", "--nthreads=1", "--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"]
    while sum(worker.poll() is None for worker in workers) < 2:
        workers.append(subprocess.Popen(command, cwd=study.ROOT))
    own.wait_for_workers(2, timeout=120)
    return own


def bootstrap(folder):
    model = bi.CoxPH("Interval(left, right) ~ x + g", mixed(300))
    return model.fit(n_boot=100, random_seed=4).resamples.to_numpy().tolist()


def permutations(folder):
    return bi.logrank_test(
        "Interval(left, right) ~ site", mixed(), permutations=9999, random_seed=4
    ).p


def replicate(rng):
    return bi.Parametric("Interval(left, right) ~ x", mixed(60, rng.integers(99))).fit().coef["x"]


def simulation(folder):
    return study.resumed(folder / "study.json", replicate, 12 * study.BATCH, 4)


@pytest.mark.parametrize("job", [bootstrap, permutations, simulation])
def test_a_cluster_gives_the_result_of_one_process_even_if_a_worker_dies(client, job, tmp_path):
    wanted, marker = job(tmp_path / "alone"), tmp_path / "crashed"
    with joblib.parallel_config(backend="dask"):
        assert job(tmp_path / "whole") == wanted
        client.register_plugin(Crash(marker), name="crash")
        assert job(tmp_path / "broken") == wanted
    assert marker.exists()


def test_a_model_goes_to_a_worker_and_its_fit_comes_back(client):
    model = bi.CoxPH("Interval(left, right) ~ x + g", mixed())
    found = client.submit(model.fit).result()
    assert found.survival(times=[1, 2]).equals(model.fit().survival(times=[1, 2]))


@pytest.mark.slow
def test_every_family_resamples_on_a_cluster(client):
    wanted = resampled(FAMILIES)
    with joblib.parallel_config(backend="dask"):
        np.testing.assert_equal(resampled(FAMILIES), wanted)


def where(rng):
    return os.getpid(), threads.available()


def test_tasks_run_on_the_workers_with_one_thread_each(client):
    with joblib.parallel_config(backend="dask"):
        processes, counts = zip(*repeat(where, 60, 1, None, "", False), strict=True)
    assert set(processes) <= set(client.run(os.getpid).values())
    assert set(counts) == {1}

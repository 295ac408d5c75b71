"""Local cores, a real Dask cluster on loopback, and stopping early."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster

import relax
from relax.contingency import evaluation
from relax.run import pools, workers
from relax.run.progress import Progress

CASE = "pglib:case57_ieee"


@pytest.fixture(scope="module")
def dispatch():
    return relax.opf(CASE, bound="none")


@pytest.fixture(scope="module")
def serial(dispatch):
    result = relax.screen(CASE, at=dispatch, workers=1, engine="plain")
    assert "no_solution" in result.contingencies.status.tolist()
    return result


def after_outages(monkeypatch, count, action):
    """Do something once, when a sweep has passed a number of outages."""
    waiting = [action]
    monkeypatch.setattr(
        Progress, "outages", lambda self, done, total: done >= count and waiting and waiting.pop()()
    )
    return waiting


@pytest.mark.slow
def test_threads_give_the_serial_result(monkeypatch):
    settings = relax.Settings(outages=relax.OutageSettings(stored_buses=0))
    monkeypatch.setattr(evaluation, "_CHUNK_RANGE", (32, 32))
    one, two = (
        relax.screen("matpower:case118", workers=count, settings=settings) for count in (1, 2)
    )
    pd.testing.assert_frame_equal(one.contingencies, two.contingencies, check_exact=True)


@pytest.mark.slow
def test_processes_give_the_serial_result(monkeypatch, dispatch, serial):
    monkeypatch.setattr(workers, "_START_SECONDS", 0)
    result = relax.screen(CASE, at=dispatch, workers=2, engine="plain")
    pd.testing.assert_frame_equal(result.contingencies, serial.contingencies)


@pytest.mark.slow
def test_a_cluster_gives_the_serial_result_even_if_a_worker_is_killed(
    monkeypatch, dispatch, serial, demo_scopf
):
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        address = cluster.scheduler_address
        command = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            address,
            "--nthreads",
            "1",
            "--no-nanny",
            "--no-dashboard",
            "--host",
            "127.0.0.1",
        ]
        processes = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            client.wait_for_workers(2, timeout=120)
            whole = relax.screen(CASE, at=dispatch, engine="plain", scheduler=address)
            assert relax.scopf(
                master="ac", bound=None, scheduler=address
            ).objective == pytest.approx(demo_scopf.objective, rel=1e-3)
            assert all(client.run(lambda: "relax.contingency.solver" in sys.modules).values())
            waiting = after_outages(monkeypatch, 16, processes[0].kill)
            maimed = relax.screen(CASE, at=dispatch, engine="plain", scheduler=address)
            assert not waiting
            assert processes[0].wait(10) != 0
        finally:
            for process in processes:
                process.kill()
                process.wait()
    pd.testing.assert_frame_equal(whole.contingencies, serial.contingencies)
    pd.testing.assert_frame_equal(maimed.contingencies, serial.contingencies)


def kill_local_workers():
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            if "popen_loky" in " ".join(child.cmdline()):
                child.kill()


@pytest.mark.slow
@pytest.mark.parametrize("when", ["starting", "working", "always"])
def test_a_run_goes_on_when_local_workers_are_killed(monkeypatch, dispatch, serial, when):
    monkeypatch.setattr(workers, "_START_SECONDS", 0)
    submit = pools.Processes.submit
    calls = []

    def submit_and_kill(self, function, arguments):
        future = submit(self, function, arguments)
        calls.append(future)
        if when == "always" or len(calls) == {"starting": 1, "working": 8}[when]:
            kill_local_workers()
        return future

    monkeypatch.setattr(pools.Processes, "submit", submit_and_kill)
    result = relax.screen(CASE, at=dispatch, workers=2, engine="plain")
    assert any("worker process died" in note for note in result.notes)
    pd.testing.assert_frame_equal(result.contingencies, serial.contingencies)


@pytest.mark.exhaustive
@pytest.mark.parametrize("ending", ["time_limit", "interrupted"])
def test_a_cluster_that_loses_every_worker_still_gives_the_best_dispatch(
    monkeypatch, demo, keyboard, ending
):
    options = {"n_workers": 1, "processes": False, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(protocol="tcp://", **options) as cluster:

        def leave(self, row):
            if row["round"] == 1:
                cluster.scale(0)
                while cluster.scheduler.workers:
                    time.sleep(0.05)
            if row["round"] == 2:
                press_ctrl_c() if ending == "interrupted" else clocks[0].limit_to(0)

        clocks = []
        start = workers.Workers.__init__
        monkeypatch.setattr(
            workers.Workers, "__init__", lambda *given: (clocks.append(given[2]), start(*given))[1]
        )
        monkeypatch.setattr(Progress, "round", leave)
        result = relax.scopf(demo, master="ac", scheduler=cluster.scheduler_address, workers=1)
    assert (result.status, result.ac_feasible) == (ending, True)
    assert any("lost its workers" in note for note in result.notes)
    assert relax.check(demo, result)


def test_a_cluster_with_no_workers_is_refused():
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster,
        pytest.raises(relax.InputError, match="has no workers"),
    ):
        relax.screen("demo", scheduler=cluster.scheduler_address)


@pytest.fixture
def keyboard():
    """A job started in the background inherits an ignored Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def press_ctrl_c():
    os.kill(os.getpid(), signal.SIGINT)


def test_ctrl_c_marks_what_a_screen_did_not_reach(monkeypatch, demo, keyboard):
    after_outages(monkeypatch, 8, press_ctrl_c)
    result = relax.screen(demo.scale_ratings(2), workers=1, contingencies="branches")
    assert (result.status, result.secure) == ("interrupted", None)
    assert result.contingencies.status.value_counts()["not_evaluated"] == 3
    assert relax.check(demo, result).passed
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_returns_the_best_verified_dispatch(monkeypatch, demo, keyboard):
    monkeypatch.setattr(Progress, "round", lambda self, row: row["round"] == 2 and press_ctrl_c())
    result = relax.scopf(demo, master="ac")
    assert (result.status, result.ac_feasible) == ("interrupted", True)
    assert result.objective == pytest.approx(result.iterations.objective.min(), rel=1e-3)
    assert relax.check(demo, result).passed


def test_a_second_ctrl_c_aborts(monkeypatch, demo, keyboard):
    after_outages(monkeypatch, 8, lambda: (press_ctrl_c(), press_ctrl_c()))
    with pytest.raises(KeyboardInterrupt):
        relax.screen(demo, workers=1)

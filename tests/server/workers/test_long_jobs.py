"""A volume is one long job on a real worker, and still leaves room for other scans."""

import os
from contextlib import closing
from pathlib import Path

import pytest

from aloha_mri.data.finding import skipped
from aloha_mri.errors import CancelledError, WorkerError, log
from aloha_mri.gadgets.engine.executor import Call
from aloha_mri.server.settings import Settings
from aloha_mri.server.workers import running
from aloha_mri.server.workers.choice import make_pool
from aloha_mri.simulate.masks import random_lines
from aloha_mri.simulate.phantom import phantom_kspace
from aloha_mri.solver import Options, plan, solve
from support.plugin import python_path
from support.processes import wait_for
from support.scans import difference
from support.workers import Endless, Solving


@pytest.fixture(scope="module")
def pool():
    with closing(make_pool(Settings(workers=1, device="cpu"), tests_cpu=False)) as pool:
        pool.workers[0].environment["PYTHONPATH"] = python_path(Path(__file__).parents[2])
        pool.start(warm=False)
        yield pool


def small_job(size=16):
    return next(plan(phantom_kspace((size, size), 2), random_lines(size, 2), Options(effort="fast")).jobs())


def call(function, *arguments):
    return Call(function, arguments, frozenset())


def under_way(pool, folder):
    lease = pool.lease("long")
    future = lease.submit(Endless(small_job(), folder))
    wait_for((folder / "starts").exists)
    return lease, future


def test_a_smaller_job_of_another_scan_comes_in_between(pool, tmp_path):
    _, long = under_way(pool, tmp_path)
    assert pool.lease("short").submit(call(abs, -3)).result(120).result == 3
    assert pool.lease("short").submit(call(skipped)).result(120).result == set()  # though the long one skips a rule
    assert not long.done()
    (tmp_path / "stop").touch()
    assert (long.result(120).device, (tmp_path / "starts").read_text()) == ("cpu", "1")


def test_if_that_kills_the_worker_the_long_job_starts_again_and_is_not_blamed(pool, tmp_path):
    _, long = under_way(pool, tmp_path)
    for _ in range(Settings().limits.attempts):
        starts = (tmp_path / "starts").read_text()
        with pytest.raises(WorkerError, match="status 9"):
            pool.lease("short").submit(call(os._exit, 9)).result(120)
        wait_for(lambda starts=starts: (tmp_path / "starts").read_text() > starts)
    (tmp_path / "stop").touch()
    assert long.result(120).device == "cpu"


def test_cancelling_ends_it_and_spares_the_worker(pool, tmp_path):
    worker = pool.lease().submit(call(os.getpid)).result(120).result
    lease, long = under_way(pool, tmp_path)
    lease.close()
    with pytest.raises(CancelledError):
        long.result(120)
    assert pool.lease().submit(call(os.getpid)).result(120).result == worker


def test_a_workers_log_reaches_the_server_under_the_scans_id(pool, caplog):
    pool.lease("abc").submit(call(log.error, "a traceback")).result(120)
    assert [(record.scan, record.getMessage()) for record in caplog.records] == [("abc", "a traceback")]


def test_a_gpu_solves_the_like_jobs_of_several_buffers_as_one_batch(monkeypatch):
    batches, real = [], running.run_job
    monkeypatch.setattr(
        running, "run_job", lambda job, _, *more: batches.append(len(job.kspace)) or real(job, "cpu", *more)
    )
    jobs = [[small_job()], [], [small_job(24)], [small_job(), small_job()], [small_job()]]
    solved = running.Runner("cuda", 1, (), lambda: None, lambda: 1).run([Solving(own) for own in jobs])
    assert sorted(batches) == [1, 1, 3]
    for own, results in zip(jobs, solved.result, strict=True):
        for job, result in zip(own, results, strict=True):
            assert difference(result.kspace, solve(job).kspace) < 1e-4

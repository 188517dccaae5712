import queue
import threading
from concurrent.futures import wait
from contextlib import closing
from functools import partial

import numpy as np

from aloha_mri.fourier import to_kspace
from aloha_mri.gadgets.engine.executor import Solved
from aloha_mri.server.workers.pool import Pool, WorkerGoneError
from aloha_mri.simulate.masks import regular_lines
from aloha_mri.simulate.phantom import phantom_kspace
from aloha_mri.solver import Options, plan, solve
from support.processes import wait_for
from support.scans import difference


def test_a_short_scan_goes_ahead_of_a_long_ones_queue():
    started, go_on = queue.Queue(), threading.Event()

    class Worker:
        device, kind = "test", "cpu"
        start = stop = staticmethod(lambda: None)

        def run(self, job, turn):
            started.put(job)
            go_on.wait()
            return Solved(job, "cpu", 0)

    pool = Pool([Worker()], attempts=1)
    pool.start(warm=False)
    long, short = pool.lease(), pool.lease()
    futures = [long.submit(f"long {n}") for n in range(5)]
    assert started.get() == "long 0"
    futures += [short.submit(f"short {n}") for n in range(2)]
    go_on.set()
    assert [started.get() for _ in range(4)] == ["short 0", "long 1", "short 1", "long 2"]
    assert [future.result().result for future in futures][-1] == "short 1"
    pool.close()


class Card:
    """Solves on the CPU, and claims to have taken `seconds` for each problem."""

    device, kind = "test", "cuda"
    start = stop = staticmethod(lambda: None)

    def __init__(self, seconds, before=lambda: None):
        self.batches, self._seconds, self._before = [], seconds, before

    def run(self, job, turn):
        self.batches.append(len(job.kspace))
        self._before()
        return Solved(solve(job), "cuda", self._seconds * len(job.kspace))


def assert_pool_solves(jobs, workers, pace=0.0):
    with closing(Pool(workers, attempts=1)) as pool:
        lease = pool.lease()
        lease.gpu_pace = pace
        futures = list(map(lease.submit, jobs))
        pool.start(warm=False)
        for future, job in zip(futures, jobs, strict=True):
            assert difference(future.result().result.kspace, solve(job).kspace) < 1e-4


def volume_jobs(planes):
    """Regular sampling, whose planes pass calibrations on in runs of four."""
    volume = to_kspace(np.stack([phantom_kspace((16, 20), 2, z=z) for z in np.linspace(-0.5, 0.5, planes)], -1), (-1,))
    mask = regular_lines(20, 2, 12)[None]
    return list(plan(volume, mask, Options(volume=True, effort="fast", filter_size=(3, 3))).jobs(1))


def test_a_gpu_gets_a_second_of_waiting_jobs_as_one_batch_with_the_same_results():
    card = Card(seconds=0.1)
    assert_pool_solves(volume_jobs(20), [card])
    assert card.batches == [4, 8, 8]  # the first shows its pace


def test_a_volume_is_shared_among_the_cards_however_fast_they_are():
    all_at_work = threading.Barrier(2)
    cards = [Card(1e-9, partial(all_at_work.wait, 60)) for _ in range(2)]
    assert_pool_solves(volume_jobs(16), cards, pace=1e15)
    assert [card.batches for card in cards] == [[8], [8]]


def test_the_jobs_of_a_worker_that_is_gone_go_to_another():
    gone = threading.Event()

    def die():
        gone.set()
        raise WorkerGoneError("it does not start")

    dying, other = Card(1, die), Card(1, gone.wait)
    dying.start = lambda: gone.is_set() and die()
    with closing(Pool([dying, other], attempts=1)) as pool:
        futures = list(map(pool.lease().submit, volume_jobs(8)))
        pool.start(warm=True)
        assert [len(future.result().result.kspace) for future in futures] == [4, 4]
        assert (dying.batches, other.batches, pool.failure) == ([4], [4, 4], None)
        wait_for(lambda: dying.device == "None, because it does not start")
        assert (pool.ready, pool.count_on("cuda"), pool.count_on("none")) == (True, 1, 1)


def test_a_lone_job_gets_the_cores_of_idle_workers():
    given = {}

    class Worker:
        device, kind = "test", "cpu"
        start = stop = staticmethod(lambda: None)

        def run(self, job, turn):
            given[job] = turn.shares
            return Solved(job, "cpu", 0)

    pool = Pool([Worker() for _ in range(4)], attempts=1)
    lease = pool.lease()
    crowd = [lease.submit(n) for n in range(40)]
    pool.start(warm=False)
    wait(crowd)
    lease.submit("alone").result()
    assert (given[0], given["alone"]) == (1, 4)
    pool.close()

"""Workers that are threads of the test, and that get their work as real ones do: as a pickle."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from aloha_mri.data.finding import applying
from aloha_mri.server.workers.running import Runner


class ThreadWorkers(ThreadPoolExecutor):
    def __init__(self, capacity, before=lambda work: None):
        super().__init__(capacity)
        self.capacity, self.sent, self._before = capacity, [], before

    def submit(self, work):
        self.sent.append(pickle.dumps(work))
        return super().submit(self._run, self.sent[-1])

    def _run(self, sent):
        self._before(work := pickle.loads(sent))
        return pickle.loads(pickle.dumps(Runner("cpu", 1, (), lambda: None, lambda: 1).run(work)))


class Solving(NamedTuple):
    """A task that gives the results of these jobs."""

    jobs: list

    def __call__(self, solve, check_cancelled):
        return [solved.result for solved in solve(iter(self.jobs))]


class Endless(NamedTuple):
    """A task that counts its starts in a folder, and solves a job again and again until the folder says stop."""

    job: object
    folder: Path
    nbytes: int = 1 << 30

    def __call__(self, solve, check_cancelled):
        with (self.folder / "starts").open("a") as starts:
            starts.write("1")
        with applying(["spike"]):
            for _ in solve(chain([self.job], (self.job for _ in iter((self.folder / "stop").exists, True)))):
                pass

"""A worker process on this machine, as the server sees it."""

import logging
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from itertools import count
from multiprocessing.connection import Connection, Pipe
from typing import Any

from aloha_mri.errors import AlohaError, CancelledError, DeviceError
from aloha_mri.gadgets.engine.executor import Solved, taken_over
from aloha_mri.server.logs import log, scan_log
from aloha_mri.server.workers.batches import Work
from aloha_mri.server.workers.orders import CancelOrder, Logged, Order, Pause
from aloha_mri.server.workers.pool import (
    MOST_GPU_LOSSES,
    Turn,
    WorkerGoneError,
    WorkerLostError,
    WorkerReplacedError,
    without_gpu,
)
from aloha_mri.solver.device import SelfTest

# A solve hears a cancel between two steps, and a step of admm takes seconds on a large problem or a busy machine.
# This limit is only for a worker that hangs.
_CANCEL_SECONDS = 120
_PAUSES = (0, 1, 3)  # seconds before each try to start a process
_COMMAND = (sys.executable, "-P", "-m", "aloha_mri.server.workers.main")


def _answer_to_starting(connection: Connection) -> Any:
    while isinstance(answer := connection.recv(), Logged):
        log.log(answer.level, "%s", answer.text)
    return answer


class ProcessWorker:
    """A fresh interpreter, not a fork: CUDA does not survive one, and thread counts are read at import.

    A GPU that fails gets a new process, then one that does without our kernels, and is then given up for the CPU.
    """

    def __init__(
        self, kind: str, request: str, environment: dict[str, str], threads: int = 1, tests_cpu: bool = True
    ) -> None:
        self.device, self.kind = "", kind
        self.environment = environment
        self._threads, self._tests_cpu = threads, tests_cpu
        self._demands_gpu = request == "cuda"  # but only at first: later, a scan is better served by the CPU
        self._losses: list[str] = []  # the errors of CUDA since the GPU last solved a job
        self._gpu_failure = ""  # why it was given up
        self._news: tuple[str, ...] = ()  # for the next scan, since a `recon` shows no log
        self._gone: WorkerGoneError | None = None
        self._process: subprocess.Popen[bytes] | None = None
        self._connection: Connection | None = None
        self._numbers = count()
        self._lock, self._stopped = threading.Lock(), threading.Event()

    def start(self) -> None:
        if self._process and self._process.poll() is None:
            return
        while not self._gone:
            if not (cause := self._try_starts()):
                self._demands_gpu = False
                return
            if self.kind == "cuda" and not self._demands_gpu:
                self._give_up_gpu(cause)
            else:
                self._gone = WorkerGoneError(f"a worker does not start: {cause}")
        raise self._gone

    def run(self, work: Work, turn: Turn) -> Solved:
        warnings = (taken_over(self._gpu_failure),) if self._gpu_failure else self._news
        try:
            solved = self._solve(work, self.kind, warnings, turn)
        except WorkerLostError as error:
            if self.kind == "cpu" or turn.cancelled():
                raise
            return self._after_a_crash(str(error), work, turn)
        if solved.cuda_error:
            self._lose_gpu(solved.cuda_error)
        elif solved.device == "cuda":
            self._losses, self._news = [], ()
        return solved

    def stop(self) -> None:
        with self._lock:
            self._stopped.set()
        self._kill()

    def _after_a_crash(self, cause: str, work: Work, turn: Turn) -> Solved:
        self._lose_gpu(cause)
        self.start()
        try:
            return self._solve(work, "cpu", (taken_over(cause),), turn)
        except WorkerLostError:
            self._losses.pop()  # the job is the cause, and not the GPU
            raise

    def _lose_gpu(self, cause: str) -> None:
        log.error("replacing a worker: %s", cause)
        self._kill()
        self._losses.append(cause)
        if len(self._losses) == MOST_GPU_LOSSES:
            self._give_up_gpu(cause)

    def _give_up_gpu(self, cause: str) -> None:
        log.error("a worker uses the CPU from now on, because its GPU failed: %s", cause)
        self.kind, self._gpu_failure = "cpu", cause

    def _try_starts(self) -> str:
        """Why no process started, after longer and longer pauses. Empty if one did."""
        cause = self._losses[-1] if self._losses else ""
        for pause in _PAUSES:
            self._stopped.wait(pause)
            last_chance = pause == _PAUSES[-1] or len(self._losses) == MOST_GPU_LOSSES - 1
            try:
                self._launch(without_kernels=cause if last_chance else "")
                return ""
            except (WorkerLostError, DeviceError) as error:
                self._kill()
                cause = str(error)
                if not self._stopped.is_set():
                    log.warning("a worker failed to start: %s", cause)
        return cause

    def _launch(self, without_kernels: str) -> None:
        self.device = ""
        with self._lock:
            if self._stopped.is_set():
                raise CancelledError("the workers have stopped")
            if self._connection:
                self._connection.close()
            self._connection, theirs = Pipe()
            with theirs:
                self._process = subprocess.Popen(
                    [*_COMMAND, str(theirs.fileno()), self.kind, without_kernels, "test" * self._tests_cpu],
                    env=os.environ | self.environment,
                    pass_fds=[theirs.fileno()],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,  # ours may be carrying an MRD stream
                    start_new_session=True,  # Ctrl-C is for the server, which then drains
                )
        test: SelfTest = self._exchange(_answer_to_starting)
        self._news = (f"solved on {test.description}",) if test.objection else ()
        level = logging.WARNING if test.objection else logging.INFO
        log.log(level, "worker %d is ready on %s", self._process.pid, test.description)
        self.device = without_gpu(test, self._gpu_failure) if self._gpu_failure else test.description

    def _solve(self, work: Work, device: str, warnings: tuple[str, ...], turn: Turn) -> Solved:
        number, process = next(self._numbers), self._process

        def solve(connection: Connection) -> Any:
            connection.send(Order(number, work, device, turn.shares * self._threads, warnings))
            while True:
                while not turn.cancelled() and not connection.poll(0.1):
                    pass
                if turn.cancelled():
                    connection.send(CancelOrder(number))
                    if not connection.poll(_CANCEL_SECONDS):
                        raise EOFError  # it did not listen, so it is killed and replaced
                if isinstance(answer := connection.recv(), Logged):
                    scan_log(turn.scan_id).log(answer.level, "%s", answer.text)
                elif isinstance(answer, Pause):
                    shares = turn.pause()
                    if self._process is not process or not self.device:
                        raise WorkerReplacedError
                    connection.send(shares * self._threads)
                else:
                    return answer

        solved: Solved = self._exchange(solve)
        return solved

    def _exchange(self, talk: Callable[[Connection], Any]) -> Any:
        try:
            answer = talk(self._connection) if self._connection else None
        except (EOFError, OSError):
            time.sleep(0.05)  # lets a dying process report its own status before ours replaces it
            raise WorkerLostError(f"a worker died with status {self._kill()}") from None
        if isinstance(answer, AlohaError):
            raise answer
        return answer

    def _kill(self) -> int | None:
        self.device = ""
        if self._process is None:
            return None
        self._process.kill()
        return self._process.wait()

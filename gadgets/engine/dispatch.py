"""Keeps the workers busy with a scan's jobs, and hands their results on in order."""

import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any, NamedTuple

from aloha_mri.data.calibration import Calibration, Calibrations
from aloha_mri.errors import AlohaError
from aloha_mri.gadgets.engine.executor import Executor, Solved
from aloha_mri.gadgets.engine.watching import release

_MOST_BYTES = 1 << 30  # of the samples of a scan's jobs under way, beyond which it begins no further one
_MOST_MESSAGES = 4096  # that wait behind a job


class Outcome(NamedTuple):
    messages: list[object]
    calibration: Calibration
    seconds: list[tuple[str, float]]  # by gadget
    error: AlohaError | None = None

    def handed_on(self, add_time: Callable[[str, float], None]) -> Iterator[object]:
        for name, seconds in self.seconds:
            add_time(name, seconds)
        if self.error:
            raise self.error
        while self.messages:
            yield self.messages.pop(0)


@dataclass(eq=False)
class _Turn:
    job: Any
    number: int  # among the jobs of its slice
    future: Future[Solved] | None = None


def on_workers(
    messages: Iterator[object], kind: type[Any], workers: Executor, add_time: Callable[[str, float], None]
) -> Iterator[object]:
    """Each message of that `kind` is a job, and gives way to its outcome. An exception keeps its place too."""
    calibrations, feeder = Calibrations(), _Feeder(messages)
    waiting: deque[object] = deque()
    turns: deque[_Turn] = deque()  # those of `waiting`

    def has_room() -> bool:
        few = len(turns) <= 2 * workers.capacity and len(waiting) < _MOST_MESSAGES
        return few and sum(turn.job.nbytes for turn in turns) < _MOST_BYTES

    def start_jobs() -> None:
        """A job waits for an earlier one that is likely to change its calibration."""
        in_use: set[Hashable] = set()
        for turn in turns:
            scopes = {None, turn.job.location}
            if turn.future is None and all(map(calibrations.is_steady, scopes & in_use)):
                turn.future = workers.submit(turn.job.calibrated(calibrations.copy_for(turn.job.location, turn.number)))
                turn.future.add_done_callback(feeder.wake)
            in_use |= scopes

    try:
        while waiting or not feeder.ended:
            if has_room():
                feeder.ask()
            start_jobs()
            if waiting and not isinstance(waiting[0], _Turn):
                yield waiting.popleft()
            elif turns and (future := turns[0].future) and future.done():
                outcome, turns[0].future = future.result().result, None
                if calibrations.accept(turns[0].job.location, outcome.calibration):  # or else it starts again
                    del waiting[0], turns[0]
                    start_jobs()
                    yield from outcome.handed_on(add_time)
            else:
                for message in feeder.wait():
                    if isinstance(message, kind):
                        turns.append(message := _Turn(message, calibrations.next_number(message.location)))
                    waiting.append(message)
        if not isinstance(feeder.ended, StopIteration):
            raise feeder.ended
    finally:
        feeder.close()


class _Feeder:
    """Reads in a thread of its own, so that waiting for input never holds back a finished image."""

    def __init__(self, messages: Iterator[object]) -> None:
        self.ended: BaseException | None = None
        self._asked = False
        self._asks: SimpleQueue[bool] = SimpleQueue()
        self._events: SimpleQueue[list[Any] | BaseException] = SimpleQueue()
        threading.Thread(target=self._feed, args=(messages,), name="feeder", daemon=True).start()

    def ask(self) -> None:
        if not self._asked:
            self._asked = True
            self._asks.put(True)

    def wake(self, _: object) -> None:
        self._events.put([])

    def wait(self) -> list[Any]:
        """The message that was asked for, or none if something else has happened."""
        if isinstance(event := self._events.get(), BaseException):
            self.ended = event
            return []
        self._asked &= not event
        return event

    def close(self) -> None:
        self._asks.put(False)

    def _feed(self, messages: Iterator[object]) -> None:
        try:
            while self._asks.get():
                self._events.put([next(messages)])
        except BaseException as error:
            self._events.put(error)
        finally:
            release(messages)

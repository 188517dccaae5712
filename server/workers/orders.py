"""What a server and its worker process say to each other, beside results and errors."""

from typing import NamedTuple

from aloha_mri.server.workers.batches import Work


class Order(NamedTuple):
    number: int
    work: Work
    device: str
    threads: int
    warnings: tuple[str, ...]


class CancelOrder(NamedTuple):
    number: int  # of an order, which may have ended


class Pause:
    """The worker takes further orders, until it is told a number of threads to go on with."""


class Logged(NamedTuple):
    level: int
    text: str

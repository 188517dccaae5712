"""How pseudo-replicas go through a part of the chain again."""

from collections.abc import Generator, Iterator
from dataclasses import replace

from aloha_mri.data.kspace import KSpace
from aloha_mri.gadgets.engine.ahead import release
from aloha_mri.gadgets.engine.gadget import Messages, ScanContext


def keeping_unfilled(messages: Messages) -> Messages:
    """Each buffer with a copy of itself, for replicas to start from."""
    try:
        for message in messages:
            if isinstance(message, KSpace):
                message = replace(message, unfilled=replace(message, data=message.data.copy()))
            yield message
    finally:
        release(messages)


def filled_again(scan: ScanContext, replicas: Iterator[KSpace]) -> Generator[KSpace]:
    messages = scan.fill_again(replicas)
    try:
        yield from (message for message in messages if isinstance(message, KSpace))
    finally:
        release(messages)

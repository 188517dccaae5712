"""Buffers that could not be built. One bad buffer never costs the others: it is named, and the scan goes on."""

from collections.abc import Iterator
from typing import NamedTuple

from aloha_mri.data.kspace import KSpace
from aloha_mri.errors import AlohaError, LimitError
from aloha_mri.mrd import Image, Notice
from aloha_mri.sorting.lines import Key


class Failure(NamedTuple):
    key: Key
    error: AlohaError


def named_or_raised(messages: Iterator[object]) -> Iterator[object]:
    """A scan fails if nothing came of it, or if a higher limit would give the rest."""
    errors: list[AlohaError] = []
    held: list[object] = []  # until the first success, since a failure may yet become the scan's own error
    any_succeeded = False
    for message in messages:
        if isinstance(message, Failure):
            errors.append(message.error)
            message = Notice(f"{message.key.label} has no image: {message.error}")
        any_succeeded |= isinstance(message, KSpace | Image)
        held.append(message)
        while held and (any_succeeded or not errors):
            yield held.pop(0)
    for error in errors:
        if isinstance(error, LimitError) or not any_succeeded:
            raise error

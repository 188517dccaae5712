"""Refuses an array that is too large, before it is made."""

import math
from collections.abc import Iterable

from aloha_mri.errors import LimitError


def check_memory(what: str, shape: Iterable[int], limit: int) -> None:
    sizes = [max(1, size) for size in shape]
    if (needed := 8 * math.prod(sizes)) > limit:
        raise LimitError(
            f"{what} of {' x '.join(map(str, sizes))} needs {needed} bytes, over the limit of {limit}; "
            "check the header's sizes, or raise limits.buffer_bytes"
        )

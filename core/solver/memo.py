"""Remembers what was worked out from a mask or from reference lines, which repetitions mostly share."""

from collections.abc import Callable, Hashable
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import numpy as np
import xxhash

from aloha_mri.data.finding import skipped
from aloha_mri.fourier import Array

_Function = TypeVar("_Function", bound=Callable[..., Any])


def by_mask(function: _Function) -> _Function:
    """For a pure function of a boolean array and hashable values, whose result nobody changes.

    It must return its findings: a silent one would not be gathered again.
    """

    @lru_cache(16)
    def remembered(bits: bytes, shape: tuple[int, ...], _: frozenset[str], *more: Hashable) -> Any:
        mask = np.unpackbits(np.frombuffer(bits, np.uint8), count=int(np.prod(shape)))
        return function(mask.view(bool).reshape(shape), *more)

    @wraps(function)
    def call(mask: Array, *more: Hashable) -> Any:
        return remembered(np.packbits(mask).tobytes(), mask.shape, skipped(), *more)

    return cast(_Function, call)


def by_content(function: _Function) -> _Function:
    """The same for any array, and a small result. Only the array's checksum is kept."""

    @lru_cache(256)  # slices
    def remembered(*_: Hashable) -> list[Any]:
        return []

    @wraps(function)
    def call(array: Array, *more: Hashable) -> Any:
        kept = remembered(xxhash.xxh3_128_digest(np.ascontiguousarray(array).data), array.shape, skipped(), *more)
        if not kept:
            kept.append(function(array, *more))
        return kept[0]

    return cast(_Function, call)

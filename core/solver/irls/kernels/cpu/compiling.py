"""How a kernel is compiled and cached, and the memory that it wants."""

import hashlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.event import Listener, register

from aloha_mri.errors import NEWS, log
from aloha_mri.fourier import Array
from aloha_mri.solver.irls.pyramid import LANES

_CACHE_LINE = 64


def _fingerprint() -> str:
    """Of all that goes into the machine code. Kernels may use no constant from outside this folder but LANES."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(b"".join(sources) + bytes([LANES])).hexdigest()[:16]


_FINGERPRINT = _fingerprint()


class _Announcer(Listener):  # type: ignore[misc]
    """Numba calls it whenever its cache lacks a function."""

    said = False

    def on_start(self, event: Any) -> None:
        if not self.said and _FINGERPRINT in event.data["dispatcher"].py_func.__qualname__:
            self.said = True
            log.log(NEWS, "compiling the solver for this processor, which takes up to half a minute, once")

    def on_end(self, event: Any) -> None:
        pass


register("numba:compile", _Announcer())


def kernel(function: Callable[..., Any], **more: bool) -> Any:
    # Numba names a cache file after the function, and checks only the date of that function's own source file.
    function.__qualname__ += f"_{_FINGERPRINT}"
    # Kernels allocate nothing, so they can do without reference counting, which would dominate their inner loops.
    flags = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True} | more
    try:
        return numba.njit(cache=True, **flags)(function)
    except RuntimeError:  # no cache folder is writable
        return numba.njit(**flags)(function)


def inlined(function: Callable[..., Any]) -> Any:
    return kernel(function, forceinline=True)


def aligned(shape: tuple[int, ...], dtype: type = np.float32) -> Array:
    """An empty array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def interleaved(array: Array) -> Array:
    """Complex (batch, coil, frame, y, x) as real (batch, channel, y, 2 x). A contiguous array is not copied."""
    batch, _, _, ny, nx = array.shape
    if nx % LANES or array.dtype != np.complex64:
        raise ValueError(f"kernels need complex64 rows of a multiple of {LANES} pixels")
    return np.ascontiguousarray(array).view(np.float32).reshape(batch, -1, ny, 2 * nx)

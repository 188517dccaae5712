"""The few calls that the array API lacks. Everything else in the solver is written once, for any namespace."""

from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, lru_cache
from importlib import import_module
from typing import Any, TypeAlias, TypeVar

import array_api_compat
import numpy as np

from aloha_mri.errors import AlohaError, DeviceError, one_line
from aloha_mri.solver.threads import share, share_out

Tensor: TypeAlias = Any  # an array of NumPy, CuPy or another array-API library
Namespace: TypeAlias = Any
_Item = TypeVar("_Item")
_Value = TypeVar("_Value")

_SPAN = 2048  # columns that the CPU takes at a time: few enough for its cache, and the same for any number of threads
_PART = 1 << 15  # values of an array, likewise
_MOST_BATCHED_INVERSE, _MOST_BATCHED_EIGENVALUES = 256, 32  # sides of a matrix


def namespace(array: Tensor) -> Namespace:
    return np if on_host(array) else array_api_compat.array_namespace(array)


def on_host(array: Tensor) -> bool:
    return isinstance(array, np.ndarray)


def on_cuda(array: Tensor) -> bool:
    return bool(array_api_compat.is_cupy_array(array))


def to_device_of(array: Tensor, like: Tensor) -> Tensor:
    return namespace(like).asarray(array, device=array_api_compat.device(like))


def constant(values: Any, like: Tensor) -> Tensor:
    """A host table beside `like`, in single precision."""
    table = np.asarray(values)
    single = {"f": np.float32, "c": np.complex64}.get(table.dtype.kind, table.dtype)
    return to_device_of(table.astype(single, copy=False), like)


def table(make: Callable[..., Any], *arguments: Hashable, like: Tensor, transposed: bool = False) -> Tensor:
    """The `constant` that a pure function makes. It is made and uploaded once, so nobody may change it."""
    kept = _kept(make, arguments, transposed, type(like).__module__, str(array_api_compat.device(like)))
    if not kept:
        values = make(*arguments)
        kept.append(constant(np.ascontiguousarray(values.T if transposed else values), like))
    return kept[0]


@lru_cache(64)
def _kept(*key: Hashable) -> list[Tensor]:
    return []


def zeros(shape: tuple[int, ...], like: Tensor) -> Tensor:
    return namespace(like).zeros(shape, dtype=like.dtype, device=array_api_compat.device(like))


def to_host(array: Tensor) -> np.ndarray[Any, Any]:
    """Waits for the device: keep it out of inner loops."""
    if on_host(array):
        return np.asarray(array)
    if on_cuda(array):
        return np.asarray(array.get())
    host = namespace(array).__array_namespace_info__().default_device()
    return np.from_dlpack(array_api_compat.to_device(array, host))


def fft(array: Tensor, axes: tuple[int, ...] = (-2, -1), overwrite: bool = False) -> Tensor:
    """Orthonormal and uncentred. With `overwrite`, the input may be destroyed."""
    if on_host(array):
        return _by_axes(np.fft.fft, array, axes, overwrite)
    return namespace(array).fft.fftn(array, axes=axes, norm="ortho")


def ifft(array: Tensor, axes: tuple[int, ...] = (-2, -1)) -> Tensor:
    if on_host(array):
        return _by_axes(np.fft.ifft, array, axes, overwrite=False)
    return namespace(array).fft.ifftn(array, axes=axes, norm="ortho")


def _by_axes(transform: Callable[..., Tensor], array: Tensor, axes: tuple[int, ...], overwrite: bool) -> Tensor:
    """In C order, with one array for all axes. Called so, NumPy's is as fast as SciPy's, which is slow to import."""
    dtype = np.result_type(array, np.complex64)
    result = array if overwrite and array.dtype == dtype and array.flags.c_contiguous else np.empty(array.shape, dtype)
    for axis in axes:
        array = transform(array, axis=axis, norm="ortho", out=result)
    return result


def product(left: Tensor, right: Tensor) -> Tensor:
    """left @ right, where `right` has very many columns. The CPU's threads share them."""
    if not on_host(right):
        return left @ right
    batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    result = np.empty((*batch, left.shape[-2], right.shape[-1]), np.result_type(left, right))
    _share_spans(
        lambda span: np.matmul(left, right[..., span], out=result[..., span]),
        right.shape[-1],
        _SPAN,
        right.size + result.size,
    )
    return result


def by_spans(
    function: Callable[[slice], Tensor], length: int, like: Tensor, size: int = _SPAN, axis: int = -1
) -> Tensor:
    """`function(slice(0, length))`, for a function whose `axis` the CPU may compute in parts of that `size`."""
    if not on_host(like):
        return function(slice(0, length))
    parts: dict[int, Tensor] = {}
    _share_spans(lambda span: parts.setdefault(span.start, function(span)), length, size, like.size)
    ordered = [parts[start] for start in sorted(parts)]
    shape = list(ordered[0].shape)
    shape[axis] = length
    return np.concatenate(ordered, axis=axis, out=np.empty(shape, ordered[0].dtype))


def each(function: Callable[[_Item], _Value], items: Sequence[_Item], like: Tensor) -> list[_Value]:
    """`function` of each, for items that are parts of `like`. The CPU's threads share them."""
    return share_out(function, items, like.size if on_host(like) else 0)


def take_rows(array: Tensor, rows: np.ndarray[Any, Any]) -> Tensor:
    """array[:, rows], in C order."""
    if not on_host(array) or array.flags.c_contiguous:
        return namespace(array).take(array, constant(rows, array), axis=1)
    taken = np.empty((len(array), len(rows), *array.shape[2:]), array.dtype)
    for source, target in zip(array, taken, strict=True):  # NumPy would first copy all of a view
        np.take(source, rows, axis=0, out=target, mode="clip")
    return taken


def put_rows(array: Tensor, rows: np.ndarray[Any, Any], values: Tensor) -> None:
    """array[:, rows] = values"""
    if on_host(array) or on_cuda(array):
        array[:, rows] = values
        return
    for at, row in enumerate(rows.tolist()):
        array[:, row, ...] = values[:, at, ...]


def by_coils(work: Callable[[slice], object], like: Tensor) -> None:
    """`work` on all of `like`'s first axis. The CPU's threads share it, in parts that stay in the cache."""
    if on_host(like):
        _share_spans(work, len(like), max(1, _PART * len(like) // like.size), like.size)
    else:
        work(slice(0, like.shape[0]))


def _share_spans(work: Callable[[slice], object], length: int, size: int, elements: int) -> None:
    def some(first: int, stop: int) -> None:
        for start in range(first * size, stop * size, size):
            work(slice(start, min(start + size, length)))

    share(some, -(-length // size), elements)


def inner(left: Tensor, right: Tensor) -> Tensor:
    """The real inner product of each problem in a batch, shaped to scale that batch. It stays on the device."""
    xp, batch = namespace(left), left.shape[0]
    if on_host(left):
        total = np.vecdot(left.reshape(batch, -1), right.reshape(batch, -1))
    else:  # a GPU's matrix product is slow for one long row
        total = xp.sum(xp.reshape(xp.conj(left) * right, (batch, -1)), axis=1)
    return xp.reshape(xp.real(total), (batch,) + (1,) * (left.ndim - 1))


def inverse_squared(grams: Tensor) -> Tensor:
    """(I + G)^-2 for a batch of positive semi-definite G."""
    shifted = grams + namespace(grams).eye(grams.shape[-1], dtype=grams.dtype, device=array_api_compat.device(grams))
    if on_host(grams):
        import scipy.linalg  # NumPy would work in double precision, and ignore the symmetry

        factorise, invert = scipy.linalg.get_lapack_funcs(("potrf", "potri"), (grams,))
        for matrix in shifted:
            upper = invert(factorise(matrix.T, overwrite_a=True)[0], overwrite_c=True)[0]
            matrix[...] = upper.T + upper.conj()
            matrix[np.diag_indices(len(matrix))] /= 2
        return shifted @ (shifted.mT if shifted.dtype.kind == "f" else shifted)
    inverse = inverses(shifted)
    return inverse @ inverse


def inverses(matrices: Tensor) -> Tensor:
    return _one_by_one(namespace(matrices).linalg.inv, matrices, _MOST_BATCHED_INVERSE)


def eigenvalues(matrices: Tensor) -> Tensor:
    return _one_by_one(namespace(matrices).linalg.eigvalsh, matrices, _MOST_BATCHED_EIGENVALUES)


def _one_by_one(function: Callable[[Tensor], Tensor], matrices: Tensor, most: int) -> Tensor:
    """CuPy gives a stack, even of one, to a routine for many small matrices. A large one is faster as a 2-D array."""
    if not on_cuda(matrices) or matrices.shape[-1] <= most:
        return function(matrices)
    results = [function(matrices[at, ...]) for at in range(matrices.shape[0])]
    return namespace(matrices).stack(results) if len(results) > 1 else results[0][None, ...]


def cuda_count() -> int:
    """How many GPUs CuPy can use: at least one, or DeviceError with the cause."""
    with cuda_failures():
        count = int(_cupy().cuda.runtime.getDeviceCount())
    if not count:
        raise DeviceError("CUDA sees no GPU; check CUDA_VISIBLE_DEVICES, or use the CPU.")
    return count


def cuda_name() -> str:
    cupy = _cupy()
    return str(cupy.cuda.runtime.getDeviceProperties(cupy.cuda.runtime.getDevice())["name"].decode())


def free_cuda_bytes() -> int:
    """What the driver has left, and what CuPy's pool holds unused."""
    cupy = _cupy()
    return int(cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes())


def to_cuda(array: Tensor) -> Tensor:
    return _cupy().asarray(array)


@cache
def cufinufft() -> Any:
    """That module, or None. It links to libraries that pip puts where only NVIDIA's finder looks."""
    try:
        from cuda.pathfinder import load_nvidia_dynamic_lib

        for library in ("cudart", "cufft"):
            load_nvidia_dynamic_lib(library)
        return import_module("cufinufft")
    except (ImportError, OSError, RuntimeError):
        return None


class CudaError(DeviceError):
    """CuPy or a library below it failed. After some of CUDA's errors, only a new process can use the GPU."""


@contextmanager
def cuda_failures(spared: Collection[BaseException] = ()) -> Iterator[None]:
    """Report any foreign exception as the GPU's: CuPy and its libraries raise many classes, and plain ones too."""
    try:
        yield
    except Exception as error:
        if isinstance(error, AlohaError | Warning) or error in spared:
            raise
        cause = one_line(f"{type(error).__name__}: {error}", 200)
        raise CudaError(f"CUDA failed ({cause}); check the NVIDIA driver, or use the CPU.") from error


def _cupy() -> Any:
    try:
        import cupy
    except Exception as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        cause = "is not installed" if absent else f"does not load ({one_line(error.__cause__ or error, 200)})"
        raise DeviceError(f"CuPy {cause}; install aloha-mri[cuda12] or aloha-mri[cuda13], or use the CPU.") from error
    return cupy

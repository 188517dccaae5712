"""Image files. The ending of a path chooses the format."""

import os
import secrets
from collections.abc import Iterable
from importlib import import_module
from pathlib import Path

from aloha_mri.data.finding import applying
from aloha_mri.errors import ConfigError, StorageError
from aloha_mri.mrd import Header, Image
from aloha_mri.mrd.messages import latest
from aloha_mri.output.geometry import in_order
from aloha_mri.output.marking import skipped_rules

__all__ = ["write_images"]

# Imported when used: pydicom and nibabel are slow to load, and nibabel loads SciPy.
_WRITERS = {
    **dict.fromkeys((".h5", ".hdf5", ".mrd"), "hdf5"),
    **dict.fromkeys((".nii", ".nii.gz"), "nifti"),
    **dict.fromkeys((".dcm", ""), "dicom"),
    **dict.fromkeys((".npy", ".cfl"), "arrays"),
    ".stream": "stream",
    ".png": "png",
}


def split_ending(path: Path) -> tuple[str, str]:
    ending = ".nii.gz" if path.name.lower().endswith(".nii.gz") else "" if path.is_dir() else path.suffix
    return path.name[: len(path.name) - len(ending)], ending.lower()


def is_dicom(path: Path) -> bool:
    return _WRITERS.get(split_ending(path)[1]) == "dicom"


def check_target(path: Path, *inputs: Path | None) -> None:
    """Fail before the work is done, not after."""
    if split_ending(path)[1] not in _WRITERS:
        endings = ", ".join(filter(None, _WRITERS))
        raise ConfigError(f"cannot tell the format of {path}; end it in one of {endings}, or name a folder")
    check_writable(path, *inputs)


def check_writable(path: Path, *inputs: Path | None) -> None:
    if any(source and source.exists() and path.exists() and path.samefile(source) for source in inputs):
        raise ConfigError(f"{path} is the input; name another output, or the raw data would be lost")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise StorageError(f"cannot write {path}: {folder} is not a writable folder; name another output")


def write_images(path: str | Path, images: Iterable[Image], header: Header, scan_id: str | None = None) -> list[str]:
    """Write atomically, keeping the last version of each image. Returns warnings.

    `scan_id` seeds DICOM's identifiers, so that images of one scan written apart still form one series.
    """
    path = Path(path)
    check_target(path)
    series: dict[int, list[Image]] = {}
    for image in (images := latest(images)):
        series.setdefault(image.series, []).append(image)
    writer = import_module(f"aloha_mri.output.{_WRITERS[split_ending(path)[1]]}")
    with applying(skipped_rules(images)):
        ordered = [in_order(members, header) for _, members in sorted(series.items())]
        return list(dict.fromkeys(writer.write(path, ordered, header, scan_id or secrets.token_hex(8))))


def numbered(path: Path, label: str) -> Path:
    """The name for one of several files that a single output stands for."""
    stem, ending = split_ending(path)
    return path.with_name(f"{stem}-{label}{ending}")

"""NIfTI: one file for each stack of slices, with its warnings in a JSON file beside it."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import nibabel
import numpy as np

from aloha_mri.atomic import replacing
from aloha_mri.data.finding import WARNING, Findings, Rule, warnings_of
from aloha_mri.fourier import Array
from aloha_mri.mrd import Header, Image
from aloha_mri.output import geometry, numbered, sequence, sidecar
from aloha_mri.output.marking import RESEARCH_ONLY, UNRELIABLE
from aloha_mri.output.scaling import values

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])

SLICES_MOVE = Rule(
    "slices-move",
    WARNING,
    "the slices move between frames, and {file} has the first frame's place; DICOM has each one's",
    mm=geometry.TOLERANCE_MM,
)

Stack = list[list[Image]]  # by slice, then by frame


def write(path: Path, all_series: Sequence[Sequence[Image]], header: Header, scan_id: str) -> Iterator[str]:
    yield from warnings_of(geometry.check_table([image for series in all_series for image in series], header))
    stations = [station for series in all_series for station in _stations(series, header)]
    stacks = [stack for station in stations for part in _without_stub(station) for stack in _stacks(part, header)]
    if len(stacks) > 1:
        yield f"further series or slice stacks need files of their own, starting with {numbered(path, '2').name}"
    for number, (stack, matrix) in enumerate(stacks, start=1):
        target = path if number == 1 else numbered(path, str(number))
        images = [image for frames in stack for image in frames]
        yield from warnings_of(geometry.check_placement(images, header) + check_movement(stack, header, target.name))
        reliable = all(image.reliable for image in images)
        # (frame, channel, z, y, x) for each slice, joined along z, to NIfTI's (x, y, z, frame, channel)
        data = np.concatenate([np.stack([values(image) for image in frames]) for frames in stack], axis=2)
        data = data.transpose(4, 3, 2, 0, 1)
        while data.ndim > 3 and data.shape[-1] == 1:
            data = data[..., 0]
        volume = nibabel.Nifti1Image(data, None)
        volume.set_qform(_LPS_TO_RAS @ matrix, "scanner")
        volume.set_sform(_LPS_TO_RAS @ matrix, "scanner")
        step = sequence.frame_seconds(stack[0], header)
        volume.header.set_xyzt_units("mm", "sec" if step else None)
        if step:
            volume.header["pixdim"][4] = step
        volume.header["descrip"] = RESEARCH_ONLY if reliable else f"{UNRELIABLE}. {RESEARCH_ONLY}"
        sidecar.write_facts(sidecar.beside(target, ".json"), images, frames=[image.counters for image in stack[0]])
        _write_gradients(target, stack[0], matrix)
        with replacing(target) as scratch:
            nibabel.save(volume, scratch)


def _write_gradients(path: Path, frames: Sequence[Image], matrix: Array) -> None:
    """FSL's files. Its directions are along the voxel axes, with x reversed if those are right-handed."""
    weightings = [weighting for image in frames if (weighting := sequence.diffusion(image))]
    if len(weightings) < len(frames):
        return
    axes = matrix[:3, :3] / np.linalg.norm(matrix[:3, :3], axis=0)
    vectors = axes.T @ np.transpose([weighting.direction for weighting in weightings])
    if np.linalg.det(axes) > 0:
        vectors[0] *= -1
    for ending, rows in {".bval": [[weighting.b_value for weighting in weightings]], ".bvec": vectors.tolist()}.items():
        lines = (" ".join(f"{round(value, 6) + 0.0:g}" for value in row) + "\n" for row in rows)
        sidecar.write_text(sidecar.beside(path, ending), "".join(lines))


def _stations(series: Sequence[Image], header: Header) -> list[Sequence[Image]]:
    """A slice that is taken again with the table elsewhere shows another part of the patient, not a later frame."""
    by_table: dict[tuple[float, ...], list[Image]] = {}
    for image in series:
        by_table.setdefault(tuple(geometry.table_offset(image, header)), []).append(image)
    slices = [number for station in by_table.values() for number in {image.counters["slice"] for image in station}]
    return list(by_table.values()) if len(set(slices)) < len(slices) else [series]


def _without_stub(series: Sequence[Image]) -> list[Sequence[Image]]:
    """The whole frames of a scan that stopped in its last, and then the rest, which must not break up their stack."""
    slices = Counter(map(geometry.frame_of, series))
    whole = len({image.counters["slice"] for image in series})
    count = sum(slices[geometry.frame_of(image)] == whole for image in series)
    is_stub = 0 < count < len(series) and all(slices[geometry.frame_of(image)] < whole for image in series[count:])
    return [series[:count], series[count:]] if is_stub else [series]


def check_movement(stack: Stack, header: Header, file: str) -> Findings:
    moved = max(np.ptp([geometry.affine(image, header) for image in frames], axis=0).max() for frames in stack)
    return SLICES_MOVE.above(moved, SLICES_MOVE.mm, file=file)


def _stacks(series: Sequence[Image], header: Header) -> list[tuple[Stack, Array]]:
    """One stack if one affine places every slice; otherwise each slice alone, rather than misplaced."""
    by_slice: dict[int, list[Image]] = {}
    for image in series:
        by_slice.setdefault(image.counters["slice"], []).append(image)
    stack = list(by_slice.values())
    matrices = [geometry.affine(frames[0], header) for frames in stack]
    if len(stack) > 1 and len({tuple(map(geometry.frame_of, frames)) for frames in stack}) == 1:
        depth, common = series[0].data.shape[1], matrices[0].copy()
        step = (matrices[-1] - matrices[0])[:3, 3] / (len(stack) - 1)
        placed = bool(np.linalg.norm(step) > geometry.TOLERANCE_MM)
        if depth == 1 and placed:
            common[:3, 2] *= abs(step @ common[:3, 2]) / (common[:3, 2] @ common[:3, 2])
        shift = depth * common[:3, 2] if placed else np.zeros(3)  # slices that all claim one position are stacked
        if all(
            np.allclose(matrix[:3, :2], common[:3, :2], atol=1e-3)
            and np.allclose(matrix[:3, 3], common[:3, 3] + index * shift, atol=geometry.TOLERANCE_MM)
            for index, matrix in enumerate(matrices)
        ):
            return [(stack, common)]
    return [([frames], matrix) for frames, matrix in zip(stack, matrices, strict=True)]

"""Where an image's pixels lie in the patient: LPS millimetres, as in MRD and DICOM."""

from collections.abc import Iterable, Sequence

import numpy as np

from aloha_mri.data.finding import WARNING, Findings, Rule
from aloha_mri.fourier import Array
from aloha_mri.mrd import Header, Image
from aloha_mri.output.sequence import is_siemens

FRAME_ORDER = ("repetition", "phase", "contrast", "set")  # slowest first
TOLERANCE_MM = 0.05

NO_ORIENTATION = Rule(
    "no-orientation",
    WARNING,
    "the scan has no valid orientation, so the images are labelled as axial; do not trust left and right",
    tolerance=1e-2,  # of the directions' lengths and of the angle between them
)
ONE_POSITION = Rule(
    "slices-share-position", WARNING, "the slices all state one position, so their order and distances are not known"
)
TABLE_OF_READOUTS = Rule(
    "table-from-readouts",
    WARNING,
    "positions include the readouts' patient_table_position, taken as millimetres; check them on a phantom",
    longest_mm=3000,
)
TABLE_MOVED = Rule("table-moved", WARNING, "the table moved during the scan, and the images' positions do not show it")


def _stated_directions(image: Image) -> Array:
    return np.array([image.head[name] for name in ("read_dir", "phase_dir", "slice_dir")], np.float64)


def has_orientation(image: Image) -> bool:
    rows = _stated_directions(image)[:2]
    return bool(np.isfinite(rows).all() and np.allclose(rows @ rows.T, np.eye(2), atol=NO_ORIENTATION.tolerance))


def directions(image: Image) -> Array:
    """Unit vectors along x, y and z, as rows. MRD does not promise that they are right-handed."""
    if not has_orientation(image):
        return np.eye(3)
    read, phase, stated_normal = _stated_directions(image)
    normal = np.cross(read, phase)
    rows = np.array([read, np.cross(normal, read), -normal if normal @ stated_normal < 0 else normal])
    unit: Array = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    return unit


def spacing(image: Image) -> Array:
    """(x, y, z)"""
    sizes = image.head["field_of_view"].astype(np.float64) / image.head["matrix_size"]
    return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)


def table_offset(image: Image, header: Header) -> Array:
    """What takes a position from the isocentre, where MRD measures it, to the patient, who moves with the table."""
    stated = _stated_table_offset(header)
    if stated.any() or not _trusts_table_of_readouts(image, header):
        return stated
    return np.array(image.head["patient_table_position"], np.float64)


def _stated_table_offset(header: Header) -> Array:
    return np.array([header.number(f"measurementInformation/relativeTablePosition/{axis}") for axis in "xyz"])


def _trusts_table_of_readouts(image: Image, header: Header) -> bool:
    """Siemens' converter fills the field with micrometres from the table's home, not from the patient's landmark."""
    is_near = (abs(image.head["patient_table_position"]) <= TABLE_OF_READOUTS.longest_mm).all()
    return TABLE_OF_READOUTS.is_on and bool(is_near) and not is_siemens(header)


def check_placement(series: Sequence[Image], header: Header) -> Findings:
    """For a writer that places images in the patient."""
    placed = (
        ONE_POSITION.when(_share_one_plane(series, header)) if has_orientation(series[0]) else NO_ORIENTATION.fire()
    )
    return placed + check_table(series, header)


def check_table(images: Sequence[Image], header: Header) -> Findings:
    """Give it all of a scan's images, since each station may be a series of its own."""
    stated = _stated_table_offset(header)
    if any((table_offset(image, header) != stated).any() for image in images):
        return TABLE_OF_READOUTS.fire()
    return TABLE_MOVED.above(len({tuple(np.nan_to_num(image.head["patient_table_position"])) for image in images}), 1)


def _share_one_plane(series: Sequence[Image], header: Header) -> bool:
    slices = {image.counters["slice"]: image for image in series}.values()
    return len(slices) > 1 and np.ptp([affine(image, header) for image in slices], axis=0).max() < TOLERANCE_MM


def affine(image: Image, header: Header) -> Array:
    """From (x, y, z, 1) indices to the patient. MRD's position is the centre: pixel n // 2 of a centred FFT."""
    matrix = np.eye(4)
    matrix[:3, :3] = directions(image).T * spacing(image)
    matrix[:3, 3] = _centre(image, header) - matrix[:3, :3] @ (image.head["matrix_size"] // 2)
    return matrix


def frame_of(image: Image) -> tuple[int, ...]:
    return tuple(image.counters[name] for name in FRAME_ORDER)


def as_they_lie(images: Iterable[Image], header: Header) -> list[Image]:
    """Along the slices' normal, not as they were acquired."""
    images = list(images)
    heights = dict(zip(images, _heights(images, header), strict=True))
    return sorted(images, key=lambda image: (round(heights[image], 2), image.counters["slice"], image.index))


def in_order(images: Iterable[Image], header: Header) -> list[Image]:
    """Frame by frame, and the slices of each as they lie."""
    return sorted(as_they_lie(images, header), key=frame_of)


def slice_spacing(images: Sequence[Image], header: Header) -> float | None:
    """From the centre of one slice to that of the next, if the slices are parallel and evenly spaced."""
    slices = list({image.counters["slice"]: image for image in images}.values())
    steps = np.diff(sorted(_heights(slices, header)))
    parallel = all(np.allclose(directions(image), directions(slices[0]), atol=1e-3) for image in slices)
    even = len(steps) > 0 and np.ptp(steps) < TOLERANCE_MM < steps.min()
    return round(float(steps.mean()), 4) if parallel and even else None


def _heights(images: Sequence[Image], header: Header) -> list[float]:
    normal = directions(min(images, key=lambda image: image.counters["slice"]))[2]
    return [float(normal @ _centre(image, header)) for image in images]


def _centre(image: Image, header: Header) -> Array:
    centre: Array = np.nan_to_num(image.head["position"]) + table_offset(image, header)
    return centre

"""DICOM MR images, one file a plane."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from pydicom import Dataset
from pydicom.dataset import FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage

from aloha_mri.atomic import replacing
from aloha_mri.data.finding import warnings_of
from aloha_mri.errors import UnsupportedError, one_line
from aloha_mri.mrd import Header, Image
from aloha_mri.output import dicom_tags, geometry, identity, numbered, split_ending
from aloha_mri.output.dicom_tags import decimals
from aloha_mri.output.instance_order import Place
from aloha_mri.output.marking import comment
from aloha_mri.output.scaling import fits_dicom, is_phase, map_unit, series_to_integers, true_scale, viewable

# In files that it takes for Philips', dcm2niix replaces a slope of exactly 1 with the true one, and keeps any other.
# A stream's brighter images would then be in other units than the rest.
_NEARLY_ONE = "1.000001"


def write(path: Path, all_series: Sequence[Sequence[Image]], header: Header, scan_id: str) -> Iterator[str]:
    yield from warnings_of(geometry.check_table([image for series in all_series for image in series], header))
    scaled = [series_to_integers(series) for series in all_series]
    planes = sum(image.data.shape[1] for series in scaled for image in series)
    is_folder, written = not split_ending(path)[1], set()
    for series, integers in zip(all_series, scaled, strict=True):
        yield from warnings_of(geometry.check_placement(series, header))
        spacing = geometry.slice_spacing(series, header)
        for number, image, stored in zip(sorted(image.index for image in series), series, integers, strict=True):
            for dataset in datasets(image, stored, header, scan_id, Place(number, spacing)):
                name = label(image, dataset)
                target = path / f"{name}.dcm" if is_folder else path if planes == 1 else numbered(path, name)
                save(target, dataset)
                written.add(target)
    if path.is_dir() and set(path.glob("*.dcm")) - written:
        yield f"{path} also holds DICOM files from another run"


def label(image: Image, dataset: Dataset) -> str:
    return f"{image.series:03}-{dataset.InstanceNumber:05}"


def save(path: Path, dataset: Dataset) -> None:
    with replacing(path) as scratch:
        dataset.save_as(scratch, enforce_file_format=True)


def datasets(image: Image, stored: Image, header: Header, scan_id: str, place: Place) -> Iterator[Dataset]:
    """The planes of an image. `stored` is the same image as integers, whose scale is no part of its identity."""
    if not fits_dicom(stored):
        raise UnsupportedError("DICOM holds combined 16-bit images only; set image.output to magnitude or phase")
    stored, depth = viewable(stored), image.data.shape[1]
    of_scaling = [f"{warning}." for warning in stored.warnings if warning not in image.warnings]
    for z, uid in enumerate(identity.instance_uids(image, scan_id)):
        dataset = Dataset()
        dataset.file_meta = FileMetaDataset()
        dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        dataset.SpecificCharacterSet = "ISO_IR 192"
        dataset.SOPClassUID, dataset.SOPInstanceUID = MRImageStorage, uid
        dataset.InstanceNumber = max(0, place.number - 1) * depth + z + 1
        dataset.ImageComments = one_line(" ".join([*of_scaling, comment(image)]), 2000)
        dicom_tags.describe_study(dataset, header, scan_id)
        dicom_tags.describe_series(dataset, image, header, scan_id)
        dicom_tags.describe_times(dataset, image, header)
        dicom_tags.describe_sequence(dataset, image, header)
        _locate(dataset, image, header, z, place.slice_spacing)
        dataset.set_pixel_data(np.ascontiguousarray(stored.data[0, z]), "MONOCHROME2", 16, generate_instance_uid=False)
        _describe_values(dataset, stored)
        yield dataset


def _locate(dataset: Dataset, image: Image, header: Header, z: int, slice_spacing: float | None) -> None:
    corner = (geometry.affine(image, header) @ [0, 0, z, 1])[:3]
    rows, (width, height, thickness) = geometry.directions(image), geometry.spacing(image)
    dataset.ImagePositionPatient = decimals(*corner)
    dataset.ImageOrientationPatient = decimals(*rows[0], *rows[1])
    dataset.PixelSpacing = decimals(height, width)
    dataset.SliceThickness, dataset.SliceLocation = decimals(thickness, corner @ np.cross(rows[0], rows[1]))
    dataset.InPlanePhaseEncodingDirection = "COL"
    if spacing := thickness if image.data.shape[1] > 1 else slice_spacing:
        dataset.SpacingBetweenSlices = decimals(spacing)[0]


def _describe_values(dataset: Dataset, stored: Image) -> None:
    for name in ("RescaleSlope", "RescaleIntercept", "WindowCenter", "WindowWidth"):
        setattr(dataset, name, decimals(stored.number(name, 0))[0])
    if dataset.RescaleSlope == 1 and ("philips" in dataset.Manufacturer.lower() or "DiffusionBValue" in dataset):
        dataset.RescaleSlope = _NEARLY_ONE
    dataset.RescaleType = dicom_tags.text(map_unit(stored)) or "US"
    if dataset.WindowWidth < 2:  # the usual function takes 1 off the width
        dataset.VOILUTFunction = "LINEAR_EXACT"

    unit = Dataset()
    symbol = dicom_tags.text(map_unit(stored), 16) or ("rad" if is_phase(stored) else "1")
    unit.CodeValue, unit.CodingSchemeDesignator = symbol, "UCUM"
    unit.CodeMeaning = "no units" if symbol == "1" else symbol
    mapping, limits = Dataset(), np.iinfo(stored.data.dtype)
    mapping.LUTLabel, mapping.LUTExplanation = "VALUE", "The reconstructed value"
    mapping.MeasurementUnitsCodeSequence = [unit]
    representation = "SS" if limits.min else "US"
    mapping.add_new("RealWorldValueFirstValueMapped", representation, limits.min)
    mapping.add_new("RealWorldValueLastValueMapped", representation, limits.max)
    mapping.RealWorldValueSlope, mapping.RealWorldValueIntercept = true_scale(stored)
    dataset.RealWorldValueMappingSequence = [mapping]

"""What a DICOM file says of its patient, study, series and sequence. A header's text is never trusted to fit."""

from collections.abc import Sequence
from datetime import date, datetime, time, timedelta

from pydicom import Dataset

from aloha_mri.data.finding import CHOICE, Rule
from aloha_mri.errors import one_line
from aloha_mri.mrd import Header, Image
from aloha_mri.output import identity, sequence
from aloha_mri.output.marking import UNRELIABLE
from aloha_mri.output.scaling import is_phase
from aloha_mri.version import __version__

_POSITIONS = ("HFP", "HFS", "HFDR", "HFDL", "FFP", "FFS", "FFDR", "FFDL")
_PRIVATE_GROUP, _PRIVATE_SET = 0x0077, 0x01
_HIGHEST_SERIES = 2**31 - 2**16 - 1

OTHER_CLOCK = Rule(
    "stamps-on-other-clock",
    CHOICE,
    "the time stamps are hours from the header's time, so DICOM gets the header's",
    seconds=6 * 3600,
)


def describe_study(dataset: Dataset, header: Header, scan_id: str) -> None:
    def stated(path: str, limit: int = 64) -> str:
        return text(header.text(path), limit)

    dataset.PatientName = _name(header.text("subjectInformation/patientName"))
    dataset.PatientID = stated("subjectInformation/patientID")
    dataset.PatientBirthDate = _date(header.text("subjectInformation/patientBirthdate"))
    dataset.PatientSex = _choice(header.text("subjectInformation/patientGender"), ("M", "F", "O"))
    dataset.StudyInstanceUID = identity.study_uid(header, scan_id)
    dataset.StudyDate = _date(header.text("studyInformation/studyDate")) or _series_date(header)
    dataset.StudyTime = _time(header.text("studyInformation/studyTime")) or _series_time(header)
    dataset.StudyID = stated("studyInformation/studyID", 16)
    dataset.StudyDescription = stated("studyInformation/studyDescription")
    dataset.AccessionNumber = stated("studyInformation/accessionNumber", 16)
    dataset.ReferringPhysicianName = _name(header.text("studyInformation/referringPhysicianName"))
    dataset.Manufacturer = stated("acquisitionSystemInformation/systemVendor")
    dataset.ManufacturerModelName = stated("acquisitionSystemInformation/systemModel")
    dataset.InstitutionName = stated("acquisitionSystemInformation/institutionName")
    dataset.SoftwareVersions = f"aloha-mri {__version__}"


def describe_series(dataset: Dataset, image: Image, header: Header, scan_id: str) -> None:
    protocol = header.text("measurementInformation/protocolName")
    first = header.number("measurementInformation/initialSeriesNumber", 1)
    dataset.Modality = "MR"
    dataset.ImageType = ["DERIVED", "PRIMARY", "P" if is_phase(image) else "M"]
    dataset.SeriesInstanceUID = identity.series_uid(image, scan_id)
    dataset.SeriesNumber = image.series + (int(first) if 0 <= first <= _HIGHEST_SERIES else 1)
    dataset.ProtocolName = text(protocol)
    words = ("" if image.reliable else UNRELIABLE, "RESEARCH", str(image.meta.get("AlohaContent", "")), protocol)
    dataset.SeriesDescription = text(" ".join(words))
    dataset.PatientPosition = _choice(header.text("measurementInformation/patientPosition"), _POSITIONS)
    dataset.Laterality = ""
    dataset.FrameOfReferenceUID = identity.frame_of_reference_uid(header, scan_id)
    dataset.PositionReferenceIndicator = ""


def describe_times(dataset: Dataset, image: Image, header: Header) -> None:
    day, begun, stamp = _series_date(header), _series_time(header), sequence.stamp_seconds(image)
    dataset.SeriesDate = dataset.AcquisitionDate = dataset.ContentDate = day
    dataset.SeriesTime = dataset.AcquisitionTime = dataset.ContentTime = begun
    if not 0 < stamp < sequence.DAY_SECONDS:
        return
    start = int(begun[:2]) * 3600 + int(begun[2:4]) * 60 + int(begun[4:]) if begun else stamp
    days = round((stamp - start) / sequence.DAY_SECONDS)
    if not OTHER_CLOCK.above(abs(stamp - start - days * sequence.DAY_SECONDS), OTHER_CLOCK.seconds):
        clock = datetime.min + timedelta(seconds=stamp)
        dataset.AcquisitionTime = dataset.ContentTime = clock.strftime("%H%M%S.%f")
        if days < 0 and "" < day < "9999":  # the scan ran past midnight
            dataset.AcquisitionDate = dataset.ContentDate = f"{date.fromisoformat(day) + timedelta(1):%Y%m%d}"


def describe_sequence(dataset: Dataset, image: Image, header: Header) -> None:
    dataset.ScanningSequence, dataset.SequenceVariant, dataset.ScanOptions = "RM", "NONE", ""
    dataset.MRAcquisitionType = "3D" if image.data.shape[1] > 1 else "2D"
    dataset.EchoTrainLength = dataset.EchoTime = dataset.RepetitionTime = ""
    dataset.EchoNumbers, echo_time = sequence.echo(image, header)
    dataset.AcquisitionNumber = image.counters["repetition"] + 1
    dataset.TemporalPositionIdentifier = image.counters["phase"] + 1
    # The MR image has no tag for MRD's set.
    dataset.private_block(_PRIVATE_GROUP, "aloha-mri", create=True).add_new(_PRIVATE_SET, "IS", image.counters["set"])
    numbers = {
        "EchoTime": echo_time,
        "RepetitionTime": sequence.parameter(image, header, "TR") or header.number("sequenceParameters/TR"),
        "InversionTime": sequence.inversion_ms(image, header),
        "FlipAngle": sequence.parameter(image, header, "flipAngle_deg"),
        "MagneticFieldStrength": header.number("acquisitionSystemInformation/systemFieldStrength_T"),
        "ImagingFrequency": header.number("experimentalConditions/H1resonanceFrequency_Hz") / 1e6,
    }
    for name, value in numbers.items():
        if value > 0:
            setattr(dataset, name, decimals(value)[0])
    if "InversionTime" in dataset:  # which DICOM allows only in an inversion recovery
        dataset.ScanningSequence = ["RM", "IR"]
    if (trigger := sequence.trigger_ms(image, header)) is not None:
        dataset.ScanOptions, dataset.TriggerTime = "CG", decimals(trigger)[0]
    if weighting := sequence.diffusion(image):
        dataset.DiffusionBValue = weighting.b_value
        dataset.DiffusionDirectionality = "DIRECTIONAL" if weighting.direction.any() else "NONE"
        dataset.DiffusionGradientOrientation = weighting.direction.tolist()


def decimals(*numbers: float) -> list[str]:
    return [f"{number + 0.0:.9g}" for number in numbers]


def text(raw: str, limit: int = 64) -> str:
    """A backslash would split the value in two."""
    return one_line(raw.replace("\\", "/")).encode()[:limit].decode(errors="ignore")


def _name(raw: str) -> str:
    parts = text(raw.replace("=", " "), 63).split("^")
    return "^".join([*parts[:4], " ".join(parts[4:])]).rstrip("^") if raw else ""


def _choice(raw: str, allowed: Sequence[str]) -> str:
    return raw.upper() if raw.upper() in allowed else ""


def _series_date(header: Header) -> str:
    return _date(header.text("measurementInformation/seriesDate")) or _date(header.text("studyInformation/studyDate"))


def _series_time(header: Header) -> str:
    return _time(header.text("measurementInformation/seriesTime")) or _time(header.text("studyInformation/studyTime"))


def _date(raw: str) -> str:
    try:
        return date.fromisoformat(raw[:10]).isoformat().replace("-", "")
    except ValueError:
        return ""


def _time(raw: str) -> str:
    try:
        return time.fromisoformat(raw).strftime("%H%M%S")
    except ValueError:
        return ""

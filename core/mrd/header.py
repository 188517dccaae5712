"""The XML header, read leniently: only what reconstruction uses must be there."""

import math
import sys
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple
from xml.etree.ElementTree import Element

from aloha_mri.errors import InputError, LimitError, one_line
from aloha_mri.mrd.xml import MAX_BYTES, MAX_DEPTH, clean_xml, parse_xml


class Limit(NamedTuple):
    minimum: int
    maximum: int
    centre: int | None

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.maximum - self.minimum + 1


class Space(NamedTuple):
    """Both in array order, (z, y, x). Zero stands for a value that the header lacks."""

    matrix: tuple[int, ...]
    fov: tuple[float, ...]


@dataclass(frozen=True)
class EncodingSpace:
    encoded: Space
    recon: Space
    limits: dict[str, Limit]  # by the names of a readout's counters
    trajectory: str
    description: str
    calibration: str
    acceleration: tuple[int, int]  # (z, y)

    def centre(self, counter: str) -> int:
        """The value at k = 0 of kspace_encode_step_1 or 2, by the header."""
        limit, size = self.limits.get(counter), self.encoded.matrix[counter == "kspace_encode_step_1"]
        return limit.centre if limit and limit.centre is not None else size // 2


@dataclass(frozen=True, eq=False)
class Header:
    """Any element can be read by its path, such as `text("measurementInformation/protocolName")`."""

    xml: str = field(repr=False)
    root: Element = field(repr=False)
    encodings: tuple[EncodingSpace, ...]

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickled, (self.xml, self.encodings)  # every job carries it, and text is far quicker than a tree

    def text(self, path: str) -> str:
        return _text(self.root, path)

    def texts(self, path: str) -> list[str]:
        return [(element.text or "").strip() for element in self.root.iterfind(path)]

    def numbers(self, path: str) -> list[float]:
        """The finite numbers at a path; other text is left out."""
        return [number for text in self.texts(path) if (number := _number(text)) is not None]

    def number(self, path: str, default: float = 0.0) -> float:
        return next(iter(self.numbers(path)), default)

    def encoding(self, index: int) -> EncodingSpace:
        if index >= len(self.encodings):
            raise InputError(
                f"a readout refers to encoding space {index}, but the header describes {len(self.encodings)}; "
                "correct the header or the readouts' encoding_space_ref"
            )
        return self.encodings[index]

    def first_echo(self, times: int) -> int:
        """The contrast counter of the first of so many echo times: 0, unless its limits fit them only from later on."""
        limit = self.encodings[0].limits.get("contrast") if self.encodings else None
        return limit.minimum if limit and limit.count <= times <= limit.maximum else 0

    @property
    def noise_dependency(self) -> str:
        """The measurement id of the noise scan that belongs to this one, or an empty string."""
        for dependency in self.root.iterfind("measurementInformation/measurementDependency"):
            if _text(dependency, "dependencyType").lower() == "noise":
                return _text(dependency, "measurementID")
        return ""


def check_size(size: int, limit: int) -> None:
    if size > limit:
        raise LimitError(f"the header has {size} bytes, over the limit of {limit} (limits.header_bytes)")


def parse_header(raw: bytes | str, max_bytes: int = MAX_BYTES, max_depth: int = MAX_DEPTH) -> Header:
    check_size(len(raw), max_bytes)
    xml = clean_xml(raw)
    root = parse_xml(xml, "header", max_depth)
    if root.tag != "ismrmrdHeader":
        raise InputError(f"the header's root is <{one_line(root.tag, 40)}>; an MRD header's is <ismrmrdHeader>")
    return Header(xml, root, tuple(_encoding(element) for element in root.iterfind("encoding")))


def _unpickled(xml: str, encodings: tuple[EncodingSpace, ...]) -> Header:
    return Header(xml, _tree(xml), encodings)


@lru_cache(8)
def _tree(xml: str) -> Element:
    return parse_xml(xml, "header", sys.maxsize)  # it has passed the limits before


def _text(parent: Element, path: str) -> str:
    return parent.findtext(path, "").strip()


def _number(text: str) -> float | None:
    try:
        number = float(text)
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def _size(parent: Element, path: str) -> float | None:
    text = _text(parent, path)
    if not text:
        return None
    number = _number(text)
    if number is None or not 0 <= number < 2**32:
        raise InputError(f"the header's {path} is '{one_line(text, 40)}'; write a size such as 256 or 220.5")
    return number


def _space(encoding: Element, name: str) -> Space:
    return Space(
        tuple(round(_size(encoding, f"{name}/matrixSize/{axis}") or 0) for axis in "zyx"),
        tuple(_size(encoding, f"{name}/fieldOfView_mm/{axis}") or 0.0 for axis in "zyx"),
    )


def _limits(encoding: Element) -> dict[str, Limit]:
    """Limits are hints: one that makes no sense counts as absent, and the data decide."""
    limits = {}
    for element in encoding.iterfind("encodingLimits/*"):
        minimum, maximum, centre = (_number(_text(element, name)) for name in ("minimum", "maximum", "center"))
        if maximum is not None and 0 <= (minimum or 0) <= maximum <= 0xFFFF:
            name = element.tag.replace("kspace_encoding", "kspace_encode")
            usable_centre = int(centre) if centre is not None and 0 <= centre <= 0xFFFF else None
            limits[name] = Limit(int(minimum or 0), int(maximum), usable_centre)
    return limits


def _encoding(element: Element) -> EncodingSpace:
    along_z, along_y = (
        max(1, int(_number(_text(element, f"parallelImaging/accelerationFactor/kspace_encoding_step_{step}")) or 1))
        for step in (2, 1)
    )
    return EncodingSpace(
        encoded=_space(element, "encodedSpace"),
        recon=_space(element, "reconSpace"),
        limits=_limits(element),
        trajectory=_text(element, "trajectory").lower(),
        description=_text(element, "trajectoryDescription/identifier"),
        calibration=_text(element, "parallelImaging/calibrationMode").lower(),
        acceleration=(along_z, along_y),
    )

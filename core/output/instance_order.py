"""Numbers a stream's images as a folder's are: frame by frame, and the slices of each as they lie.

Converters trust instance numbers, and slices come in the order of their acquisition. So a series has no numbers until
each slice that the header announces has been seen, and one more image has agreed with the header. If an image does not
fit the header, the rest of its series is numbered at the end. The same images always get the same numbers.
"""

from typing import NamedTuple

from aloha_mri.mrd import Header, Image
from aloha_mri.mrd.header import Limit
from aloha_mri.output import geometry

_ONLY_ZERO = Limit(0, 0, None)
_HIGHEST_INSTANCE = 2**31 - 1


class Place(NamedTuple):
    number: int  # in its series, from 1
    slice_spacing: float | None


class InstanceOrder:
    def __init__(self, header: Header) -> None:
        self._header = header
        self._series: dict[int, _SeriesOrder] = {}

    def add(self, image: Image) -> None:
        self._series.setdefault(image.series, _SeriesOrder(self._header)).add(image)

    def end(self) -> None:
        for series in self._series.values():
            series.end()

    def place(self, series: int, index: int) -> Place | None:
        """None while it cannot be known."""
        return self._series[series].places.get(index)


class _SeriesOrder:
    def __init__(self, header: Header) -> None:
        self.places: dict[int, Place] = {}  # by image index
        self._header, self._limits = header, header.encodings[0].limits if header.encodings else {}
        self._waiting: dict[int, Image] = {}
        self._slices: dict[int, Image] = {}  # the first image of each
        self._taken: set[tuple[int, ...]] = set()
        self._ranks: dict[int, int] = {}  # of the slices, once all are known
        self._spacing: float | None = None
        self._as_announced = "slice" in self._limits

    def add(self, image: Image) -> None:
        if image.index in self.places or image.index in self._waiting:  # a correction
            return
        outline = image.with_data(image.data[:1, :1, :1, :1].copy())  # its counters and place, without the pixels
        self._as_announced = self._as_announced and self._fits(image)
        self._taken.add(tuple(image.counters.values()))
        self._waiting[image.index] = outline
        if self._as_announced and len(self._slices) == self._limits["slice"].count:
            self._number_by_header()
        self._slices.setdefault(image.counters["slice"], outline)

    def end(self) -> None:
        if not self._waiting:
            return
        spacing = geometry.slice_spacing(list(self._slices.values()), self._header)
        highest = max((place.number for place in self.places.values()), default=0)
        for number, image in enumerate(geometry.in_order(self._waiting.values(), self._header), start=highest + 1):
            self.places[image.index] = Place(number, spacing)
        self._waiting.clear()

    def _fits(self, image: Image) -> bool:
        counters = image.counters
        if tuple(counters.values()) in self._taken:
            return False
        planes = (self._frame(image) + 1) * self._limits["slice"].count * image.data.shape[1]
        del counters["repetition"]  # the outermost, which may count on
        return 0 < planes <= _HIGHEST_INSTANCE and all(
            self._limit(name).minimum <= value <= self._limit(name).maximum for name, value in counters.items()
        )

    def _number_by_header(self) -> None:
        if not self._ranks:
            stack = geometry.as_they_lie(self._slices.values(), self._header)
            self._ranks = {image.counters["slice"]: rank for rank, image in enumerate(stack)}
            self._spacing = geometry.slice_spacing(stack, self._header)
        for index, image in self._waiting.items():
            number = self._frame(image) * len(self._ranks) + self._ranks[image.counters["slice"]] + 1
            self.places[index] = Place(number, self._spacing)
        self._waiting.clear()

    def _frame(self, image: Image) -> int:
        frame = 0
        for name in geometry.FRAME_ORDER:
            frame = frame * self._limit(name).count + image.counters[name] - self._limit(name).minimum
        return frame

    def _limit(self, counter: str) -> Limit:
        return self._limits.get(counter, _ONLY_ZERO)

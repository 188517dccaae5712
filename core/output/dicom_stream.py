"""One scan's images as DICOM while they still come, with the identifiers, units and order that a folder of them has."""

from collections.abc import Iterator

from pydicom import Dataset

from aloha_mri.data.finding import applying
from aloha_mri.mrd import Header, Image
from aloha_mri.output import dicom
from aloha_mri.output.instance_order import InstanceOrder
from aloha_mri.output.marking import skipped_rules
from aloha_mri.output.scaling import StreamScales, fits_dicom, is_integer


class DicomStream:
    def __init__(self, header: Header, scan_id: str) -> None:
        self._header, self._scan_id = header, scan_id
        self._order, self._scales = InstanceOrder(header), StreamScales(with_gain=True)
        self._skip: set[str] = set()

    def add(self, image: Image) -> bool:
        """Show it every image, in the order of their making. False for one that DICOM cannot hold."""
        if not fits_dicom(image):
            return False
        self._skip |= skipped_rules([image])
        with applying(self._skip):
            self._order.add(image)
        if not is_integer(image):
            self._scales.scale_of(image)
        return True

    def end(self) -> None:
        with applying(self._skip):
            self._order.end()

    def is_ready(self, series: int, index: int) -> bool:
        return self._order.place(series, index) is not None

    def datasets(self, image: Image) -> Iterator[Dataset]:
        place = self._order.place(image.series, image.index)
        assert place, "the image is not ready"
        with applying(self._skip):
            return iter([*dicom.datasets(image, self._scales.apply(image), self._header, self._scan_id, place)])

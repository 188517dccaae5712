"""Series and image numbers. A series holds one shape and type, which clients and files rely on."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace

from aloha_mri.mrd import Image
from aloha_mri.mrd.layout import changed

_PER_SERIES = 0xFFFF  # image_index has 16 bits


class Numbering:
    def __init__(self) -> None:
        self._series: dict[Hashable, int] = {}
        self._counts: Counter[Hashable] = Counter()
        self._given: dict[Hashable, tuple[Hashable, int, int]] = {}

    def assign(self, image: Image, family: Hashable) -> Image:
        """A second image with the same counters is a correction, and keeps its numbers if its shape allows."""
        place, kind = (family, *image.counters.values()), (family, image.data.shape, image.data.dtype)
        meta = {name: value for name, value in image.meta.items() if name != "AlohaReplaces"}
        earlier_kind, series, index = self._given.get(place, (None, 0, 0))
        if earlier_kind:
            meta["AlohaReplaces"] = [str(series), str(index)]
        if earlier_kind != kind:
            part, before = divmod(self._counts[kind], _PER_SERIES)
            self._counts[kind] += 1
            series, index = self._series.setdefault((kind, part), len(self._series)), before + 1
            self._given[place] = kind, series, index
        return replace(image, head=changed(image.head, image_series_index=series, image_index=index), meta=meta)

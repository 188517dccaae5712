"""The zero-filled picture beside an image that was made while nobody looked: its buffer is built once more."""

from contextlib import closing
from functools import lru_cache

from aloha_mri.corrections.noise_store import NoiseStore
from aloha_mri.errors import AlohaError
from aloha_mri.fourier import Array
from aloha_mri.gadgets import ScanContext
from aloha_mri.gadgets.engine.chain import Chain
from aloha_mri.mrd import Image
from aloha_mri.server.scans.intake import messages_in
from aloha_mri.server.scans.journal import Reader
from aloha_mri.server.scans.services import Services
from aloha_mri.server.scans.store import ScanFolder

_MOST_PIXELS = 1 << 20  # a larger image would hold a worker up


def has_zero_filled(image: Image) -> bool:
    was_filled = image.meta.get("ImageProcessingHistory") == "ALOHA" and image.meta.get("AlohaContent") == "magnitude"
    return image.zero_filled is not None or (was_filled and image.data.size <= _MOST_PIXELS)


def zero_filled(image: Image, folder: ScanFolder, services: Services) -> Array | None:
    """(z, y, x)"""
    if image.zero_filled is not None or not has_zero_filled(image):
        return image.zero_filled
    counters = tuple(image.counters.items())
    return _made_again(folder, (("measurement", int(image.head["measurement_uid"])), *counters), services)


@lru_cache(1)  # a volume is asked for a plane at a time
def _made_again(folder: ScanFolder, counters: tuple[tuple[str, int], ...], services: Services) -> Array | None:
    record = folder.read_record()
    with Reader(folder.input) as reader, closing(services.pool.lease(record.id)) as lease:
        noise, limit = NoiseStore(services.store.noise, record.owner), services.limits.buffer_bytes
        scan = ScanContext(folder.header(), record.id, lease, limit, folder.path, noise, workers=lease, only=counters)
        try:
            steps = Chain.build(record.chain, record.steps).unfilled_steps
            chain = Chain.build(record.chain, [*steps, ("image", {}), ("sink", {})])
            with closing(chain.run(messages_in(reader, reader.entries()), scan)) as results:
                images = (
                    each for each in results if isinstance(each, Image) and each.counters.items() <= set(counters)
                )
                return next((image.data[0] for image in images), None)
        except AlohaError:  # the page can do without it
            return None

"""What the status page may know. Of a header that is only the protocol's name."""

import time
from collections import defaultdict
from typing import Any

import numpy as np

from aloha_mri.errors import AlohaError, StorageError
from aloha_mri.fourier import Array
from aloha_mri.mrd import Image
from aloha_mri.output.geometry import spacing
from aloha_mri.output.scaling import bright_level, is_phase, values
from aloha_mri.server.scans.journal import Reader, RecordKind
from aloha_mri.server.scans.positions import PendingDelivery
from aloha_mri.server.scans.registry import Registry
from aloha_mri.server.scans.services import Services
from aloha_mri.server.scans.store import ScanFolder, ScanRecord, decode_result
from aloha_mri.server.web import previews
from aloha_mri.version import __version__

_SHOWN = {
    "id",
    "created",
    "transport",
    "chain",
    "protocol",
    "readouts",
    "images",
    "expected_images",
    "unreliable",
    "warnings",
    "cause",
}
_IMAGES_A_REQUEST = 200


def why_not_ready(registry: Registry) -> str | None:
    if registry.draining:
        return "draining"
    try:
        registry.services.check_ready()
    except StorageError:
        return "out of disk"
    return None if registry.services.pool.ready else "warming up"


def overview(registry: Registry) -> dict[str, Any]:
    pool, owed = registry.services.pool, defaultdict(list)
    for record, pending in registry.services.deliveries.pending():
        owed[record.id].append(pending)
    return {
        "version": __version__,
        "state": why_not_ready(registry) or "ready",
        "free_bytes": registry.services.store.free_bytes(),
        "queue": pool.queue_depth,
        "workers": [{"device": w.device, "scan": scan} for w, scan in zip(pool.workers, pool.working_for, strict=True)],
        "scans": [_summary(record, owed[record.id]) for record in registry.records()],
    }


def _summary(record: ScanRecord, pending: list[PendingDelivery]) -> dict[str, Any]:
    # The message of an unexpected failure is not ours, and may quote the patient.
    hidden = {"cause": "an unexpected failure; see the server's log"} if record.code == AlohaError.code else {}
    owed = [each._asdict() for each in pending]
    return record.model_dump(include=_SHOWN) | {"state": record.state, "owed": owed} | hidden


def list_images(folder: ScanFolder, after: int) -> list[dict[str, Any]]:
    listed: list[dict[str, Any]] = []
    with Reader(folder.output) as reader:
        for entry in reader.entries():
            if entry.kind == RecordKind.IMAGE and entry.number > after:
                image = decode_result(entry, reader.payload(entry))
                listed += [_describe(image) | {"number": entry.number}] if isinstance(image, Image) else []
                if len(listed) == _IMAGES_A_REQUEST:
                    break
    return listed


def _describe(image: Image) -> dict[str, Any]:
    width, height, _ = spacing(image)
    return {
        "series": image.series,
        "index": image.index,
        "replaces": image.replaces,
        "counters": image.counters,
        "depth": image.data.shape[1],
        "aspect": float(width * image.data.shape[3] / (height * image.data.shape[2])),
        "range": [-np.pi, np.pi] if is_phase(image) else [0, bright_level(values(image))],
        "reliable": image.reliable,
        "error_estimate": image.error_estimate,
        "zero_filled": previews.has_zero_filled(image),
        "sampling": image.sampling is not None and not image.sampling.all(),  # a full one is only a white square
        **{name.lower(): image.meta.get(f"Aloha{name}", "") for name in ("Content", "Solver", "Acceleration")},
        "trajectory": image.meta.get("AlohaTrajectory", ""),
    }


def read_plane(folder: ScanFolder, number: int, layer: str, z: int, services: Services) -> Array | None:
    """One (y, x) plane as float32. The page does the windowing."""
    with Reader(folder.output) as reader:
        entry = next((entry for entry in reader.entries() if entry.number == number), None)
        image = decode_result(entry, reader.payload(entry)) if entry else None
    if not isinstance(image, Image):
        return None
    sampling = None if image.sampling is None else image.sampling[None]
    volume = {"image": values(image)[0], "sampling": sampling}.get(layer)
    if layer == "zero-filled":
        services.looked = time.monotonic()
        volume = previews.zero_filled(image, folder, services)
    if volume is None:
        return None
    plane: Array = volume[min(z, len(volume) - 1)]
    return (np.abs(plane) if np.iscomplexobj(plane) else plane).astype("<f4")

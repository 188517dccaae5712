"""What all scans of a server share."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from aloha_mri.errors import StorageError
from aloha_mri.mrd import Image
from aloha_mri.server.metrics import Metrics
from aloha_mri.server.scans.delivery_workers import DeliveryWorkers
from aloha_mri.server.scans.store import Store
from aloha_mri.server.settings import Limits
from aloha_mri.server.workers.pool import Pool

_USUAL_MESSAGE_BYTES = 2 << 20
_WATCHED_SECONDS = 10


@dataclass(eq=False)
class Services:
    store: Store
    pool: Pool
    limits: Limits
    metrics: Metrics
    previews: bool = False
    publish: Callable[[str, Image], None] | None = None
    on_change: Callable[[], None] = lambda: None
    deliveries: DeliveryWorkers = field(default_factory=DeliveryWorkers)
    looked: float = -math.inf  # when the status page last asked for images, on the monotonic clock
    _refused_bytes: int = 0

    def is_watched(self) -> bool:
        return time.monotonic() - self.looked < _WATCHED_SECONDS

    def check_disk(self, needed: int) -> None:
        """For a scan's data."""
        try:
            self.check_room(needed)
        except StorageError:
            self._refused_bytes = max(self._refused_bytes, needed)
            raise

    def check_ready(self) -> None:
        """Whether a new scan would get anywhere: there must be room for a usual message, and for one that had none."""
        self.check_room(max(_USUAL_MESSAGE_BYTES, self._refused_bytes))
        self._refused_bytes = 0

    def check_room(self, needed: int) -> None:
        if (free := self.store.free_bytes()) - needed < self.limits.free_bytes:
            raise StorageError(
                f"the server's disk is full: {free} bytes are free, {needed} are needed and {self.limits.free_bytes} "
                "must stay free (limits.free_bytes); make room, for instance with `aloha-mri scans remove`"
            )

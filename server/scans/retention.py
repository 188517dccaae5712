"""Removes old scans. One whose images nobody has goes only if the site says so, and never silently."""

import time

from aloha_mri.errors import StorageError
from aloha_mri.server.logs import log, scan_log
from aloha_mri.server.scans.positions import pending_deliveries
from aloha_mri.server.scans.store import Store
from aloha_mri.server.settings import Retention

_DAY = 86400


def sweep(store: Store, policy: Retention, now: float | None = None) -> None:
    now = now or time.time()
    scans, total = [], 0
    for folder in store.folders():
        try:
            total += folder.size()
            scans.append((folder.read_record(), folder))
        except (StorageError, OSError):
            continue  # an unreadable scan is not known to be delivered
    for record, folder in sorted(scans, key=lambda scan: scan[0].created):
        if not record.closed:
            continue
        days, size = (now - record.created) / _DAY, folder.size()
        if (folder.is_marked("delivered") or record.outcome == "cancelled") and not pending_deliveries(folder, record):
            if days <= policy.days and total <= policy.bytes:
                continue
            scan_log(record.id).info("removed by retention")
        elif policy.undelivered_days and days > policy.undelivered_days:
            scan_log(record.id).warning("removed UNDELIVERED after %.0f days (retention.undelivered_days)", days)
        else:
            continue
        folder.remove()
        total -= size
    if total > policy.bytes:
        log.warning("unfinished and undelivered scans hold %d bytes, over retention.bytes; fetch or remove them", total)

"""What `scans` prints: a row a scan, and under it whatever needs attention."""

import time
from collections.abc import Iterator

from aloha_mri.cli import options
from aloha_mri.errors import StorageError, one_line
from aloha_mri.output.marking import UNRELIABLE
from aloha_mri.server.scans.positions import is_delivered, pending_deliveries
from aloha_mri.server.scans.results import bring_up_to_date
from aloha_mri.server.scans.store import ScanFolder, ScanRecord, Store

_MOST_WARNINGS = 3


def listing(store: Store) -> Iterator[str]:
    scans = []
    for folder in store.folders():
        try:
            scans.append((record := folder.read_record(), folder))
            bring_up_to_date(folder, record)
        except StorageError as error:
            options.say(f"warning: {error}")
    width = max([len("chain"), *(len(record.chain) for record, _ in scans)])
    titles = f"{'id':16}  {'opened':19}  {'state':14}  {'delivered':9}  {'images':>6}  {'MB':>8}"
    yield f"{titles}  {'chain':{width}}  protocol"
    for record, folder in sorted(scans, key=lambda scan: scan[0].created):
        opened = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(record.created))
        delivered = "yes" if is_delivered(folder, record) else "no"
        row = f"{record.id}  {opened}  {record.state:14}  {delivered:9}  {record.images:>6}  {folder.size() / 1e6:8.1f}"
        yield f"{row}  {record.chain or '-':{width}}  {record.protocol or '-'}  {record.cause}".rstrip()
        yield from (f"    {one_line(remark)}" for remark in _remarks(folder, record))


def _remarks(folder: ScanFolder, record: ScanRecord) -> Iterator[str]:
    if record.unreliable:
        yield f"{UNRELIABLE}: {record.unreliable} of {record.images} images"
    for pending in pending_deliveries(folder, record):
        if pending.images:
            why = f"; {pending.error}" if pending.error else f" to {pending.destination}"
            yield f"owed: {pending.images} images{why}"
    if record.findings:
        yield f"findings: {', '.join(record.findings)}"
    yield from (f"warning: {warning}" for warning in record.warnings[:_MOST_WARNINGS])
    if (more := len(record.warnings) - _MOST_WARNINGS) > 0:
        yield f"and {more} more warnings, which `scans fetch` prints"

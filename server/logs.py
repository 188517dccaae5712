"""Log lines as text or JSON, each with its scan's id."""

import json
import logging
from datetime import UTC, datetime

from aloha_mri.errors import log, one_line, where

__all__ = ["configure", "log", "scan_log", "where"]


def scan_log(scan_id: str) -> "logging.LoggerAdapter[logging.Logger]":
    return logging.LoggerAdapter(log, {"scan": scan_id})


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        failure = record.exc_info[1] if record.exc_info else None
        fields = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "scan": getattr(record, "scan", None),
            "message": one_line(record.getMessage() + (f" ({where(failure)})" if failure else ""), 2000),
        }
        if self._as_json:
            return json.dumps(fields)
        return f"{fields['time']} {fields['level']:7} [{fields['scan'] or 'server'}] {fields['message']}"


def configure(log_format: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(log_format == "json"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    log.setLevel(logging.INFO)

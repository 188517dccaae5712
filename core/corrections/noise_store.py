"""Noise measurements, kept for the scans that name them later."""

import hashlib
import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aloha_mri.atomic import write_private
from aloha_mri.fourier import Array

FORMAT_VERSION = 1


@dataclass(frozen=True)
class NoiseRecord:
    covariance: Array  # (coil, coil), at the dwell time below
    dwell_us: float
    samples: int
    coil_names: tuple[str, ...]


@dataclass(frozen=True)
class NoiseStore:
    """One file a measurement; the oldest go first. Each owner sees only its own."""

    folder: Path
    owner: str = ""
    capacity: int = 256

    def save(self, measurement: str, record: NoiseRecord) -> None:
        content = {
            "version": FORMAT_VERSION,
            "real": record.covariance.real.tolist(),
            "imaginary": record.covariance.imag.tolist(),
            "dwell_us": record.dwell_us,
            "samples": record.samples,
            "coil_names": record.coil_names,
        }
        write_private(self._path(measurement), json.dumps(content).encode())
        with suppress(FileNotFoundError):  # another scan is pruning too
            newest_first = sorted(self.folder.glob("[!.]*.json"), key=lambda path: -path.stat().st_mtime_ns)
            for path in newest_first[self.capacity :]:
                path.unlink()

    def load(self, measurement: str) -> NoiseRecord | None:
        """None if it is missing or unreadable; the caller then warns that the scan is not whitened."""
        try:
            content = json.loads(self._path(measurement).read_bytes())
            if content["version"] != FORMAT_VERSION:
                return None
            covariance = np.array(content["real"]) + 1j * np.array(content["imaginary"])
            return NoiseRecord(covariance, content["dwell_us"], content["samples"], tuple(content["coil_names"]))
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def _path(self, measurement: str) -> Path:
        # Hashed, because the id is a client's text.
        return self.folder / f"{hashlib.sha256(json.dumps([self.owner, measurement]).encode()).hexdigest()[:32]}.json"

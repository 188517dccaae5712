"""A plug-in that was written against 0.2.0. It imports only public names, and must never need a change."""

import json
from itertools import groupby
from pathlib import Path

import numpy as np

from aloha_mri.gadgets import Gadget, Kind, KSpace
from aloha_mri.mrd import Acquisition, Flag, Image, Waveform
from aloha_mri.solver import Options, complete, plan

behaviour = None  # a test sets it to the `run` of `Own`


class Own(Gadget):
    takes = tuple(Kind)

    def run(self, messages, scan):
        return behaviour(messages, scan)


class Wanting(Own):
    what: str

    def wants_phase(self):
        return self.what == "phase"

    def wants_replicas(self):
        return self.what == "replicas"

    def keeps_damage(self):
        return self.what == "damage"


class Solving(Gadget):
    """Has the scan's executor fill a job of its own, and notes how far that is from what `complete` gives."""

    takes = (Kind.IMAGES,)

    def run(self, messages, scan):
        mask = np.broadcast_to(np.arange(16)[:, None] % 4 != 1, (16, 16))
        kspace = (np.outer(*[np.sinc(np.arange(-8, 8) / 3)] * 2) * mask)[None].astype(np.complex64)
        work = plan(kspace, mask, Options())
        filled = work.assemble(scan.executor.submit(job).result().result for job in work.jobs()).kspace
        difference = np.linalg.norm(filled - complete(kspace, mask)) / np.linalg.norm(filled)
        for message in messages:
            yield message.with_data(message.data, Difference=difference) if isinstance(message, Image) else message


class Spy(Gadget):
    """Writes down what passes. It looks only at the end, so a later gadget must not have changed anything."""

    takes = tuple(Kind)
    private = ("log",)

    log: Path

    def run(self, messages, scan):
        seen = []
        for message in messages:
            seen.append(message)
            yield message
        runs = [(kind, list(run)) for kind, run in groupby(filter(_kind, seen), _kind)]
        self.log.write_text(json.dumps([{kind: _DESCRIBE[kind](run)} for kind, run in runs]))


def _kind(message):
    if isinstance(message, Acquisition):
        return "noise" if message.has(Flag.NOISE) else "readouts"
    return {KSpace: "buffers", Image: "images", Waveform: "waveforms"}.get(type(message))


def _digest(array):
    """Its type and shape, its norm, and a sum that changes by about as much as the array does."""
    if array is None:
        return None
    values = np.ravel(array).astype(complex)
    mixed = values @ np.exp(1j * np.arange(values.size) ** 1.5)
    figures = [float(f"{figure:.6g}") for figure in (np.linalg.norm(values), mixed.real, mixed.imag)]
    return {"is": f"{array.dtype}{list(array.shape)}", "figures": figures}


def _heads(heads):
    """Every byte counts."""
    raw = np.frombuffer(b"".join(head.tobytes() for head in heads), np.uint8)
    return int(raw @ (np.arange(raw.size) % 65521 + 1))


def _lines(lines):
    facts = {"count": len(lines), "heads": _heads(line.head for line in lines)}
    facts["data"] = _digest(np.hstack([line.data for line in lines]))
    if isinstance(lines[0], Acquisition) and lines[0].trajectory.size:
        facts["trajectory"] = _digest(np.stack([line.trajectory for line in lines]))
    return facts


def _buffer(buffer):
    plain = "averages", "noise", "completed", "reliable", "given_up", "has_gaps", "acceleration", "space", "location"
    facts = {name: np.asarray(getattr(buffer, name)).tolist() for name in (*plain, "fov", "recon")}
    facts |= {name: _digest(getattr(buffer, name)) for name in ("data", "mask", "reference")}
    facts["extent"] = [[int(box.start), int(box.stop)] for box in buffer.extent]
    facts["meta"] = dict.fromkeys(buffer.meta, True)
    facts["warnings"] = len(buffer.warnings)
    facts["unfilled"] = buffer.unfilled is not None
    facts["frames"] = [
        [_heads([frame.head]), bool(frame.wanted), len(frame.warnings), frame.reliable, frame.error is not None]
        for frame in buffer.frames
    ]
    facts["trains"] = (trains := buffer.trains) and [
        *map(_digest, (trains.backward, trains.shot, trains.echo, trains.reference_backward, trains.groups)),
        trains.copies,
    ]
    facts["samples"] = (samples := buffer.samples) and [
        [list(map(_digest, (plane.samples, plane.positions, plane.frame))) for plane in samples.planes],
        list(map(int, samples.partitions)),
        bool(samples.transformed),
    ]
    return facts


def _image(image):
    facts = {"head": _heads([image.head]), "data": _digest(image.data), "meta": dict.fromkeys(image.meta, True)}
    return facts | {"reliable": image.reliable, "warnings": len(image.warnings)}


_DESCRIBE = dict.fromkeys(("noise", "readouts", "waveforms"), _lines) | {
    "buffers": lambda run: list(map(_buffer, run)),
    "images": lambda run: list(map(_image, run)),
}

"""Finds damaged samples, and has them filled like missing ones."""

import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from pydantic import Field

from aloha_mri.corrections.channels import find_channel_faults, name_channels
from aloha_mri.corrections.motion.lines import MOST_SHARE, find_damaged_lines
from aloha_mri.corrections.spikes.repair import Spike, find_spikes
from aloha_mri.data.kspace import KSpace
from aloha_mri.fourier import Array
from aloha_mri.gadgets.engine.gadget import Ability, Gadget, Kind, Messages, ScanContext

_NAMED = 8  # places in a warning
_HARMFUL_SHARE = 0.01  # of an image's energy: damage that is left in so much marks it


class Repair(Gadget):
    """Finds spikes, lines that contradict the rest, and dead or noisy channels. Scans off the grid pass unchanged."""

    takes = (Kind.KSPACE,)
    abilities = Ability.ANY_WIDTH

    enabled: bool = Field(True, description="Off keeps every sample as it was measured, and looks for no damage.")

    def keeps_damage(self) -> bool:
        return not self.enabled

    def run(self, messages: Messages, scan: ScanContext) -> Messages:
        weights: dict[tuple[int, ...], dict[int, float]] = defaultdict(dict)  # a slice's frames must share them
        sound_references: set[int] = set()  # their checksums: every repetition brings them again
        for message in messages:
            if self.enabled and isinstance(message, KSpace) and not message.samples and not message.completed:
                try:
                    message = _with_sound_channels(message, weights[*message.location, len(message.data)], scan)
                    message = _with_sound_reference(message, sound_references)
                    message = _without_spikes(message, scan)
                    message = _without_damaged_lines(message, scan)
                except Exception as error:  # the image is worth more than its check
                    message = message.warned(f"the check for damaged samples failed ({type(error).__name__})")
            yield message


def _with_sound_channels(buffer: KSpace, weights: dict[int, float], scan: ScanContext) -> KSpace:
    """`weights` are those that earlier frames were given. New ones are added."""
    faults = find_channel_faults(*_slabs(buffer), _is_volume(buffer))
    if faults.dead:
        buffer = buffer.warned(f"there is no signal in {name_channels(faults.dead)}; check the coil")
    if faults.noisy:
        buffer = buffer.warned(
            f"weighting down {name_channels(faults.noisy)}, far noisier than the rest; check the coil"
        )
    unwanted = dict.fromkeys(faults.dead, 0.0) if buffer.meta.get("AlohaWhitened") != "true" else {}
    for channel, weight in (unwanted | faults.noisy).items():
        weights.setdefault(channel, weight)
    if not weights:
        return buffer
    diagonal = [weights.get(channel, 1.0) for channel in range(len(buffer.data))]
    return buffer.mixed(np.diag(diagonal), scan.in_place)


def _with_sound_reference(buffer: KSpace, known: set[int]) -> KSpace:
    reference = buffer.reference
    if reference is None or (checksum := zlib.crc32(reference.tobytes())) in known:
        return buffer
    spikes = find_spikes(reference, np.ones(reference.shape[1:], bool), _is_volume(buffer), buffer.trains is not None)
    if not spikes:
        known.add(checksum)
        return buffer
    buffer = replace(buffer, reference=_filled(reference.copy(), spikes))
    return buffer.warned(f"removed {_counted(spikes, 'spike')} from the reference lines")


def _without_spikes(buffer: KSpace, scan: ScanContext) -> KSpace:
    """A spike's few samples are predicted at once, which keeps the sampling regular and the solver fast."""
    volume, is_epi = _is_volume(buffer), buffer.trains is not None
    spikes = find_spikes(*_slabs(buffer), volume, is_epi)
    if not spikes:
        return buffer
    buffer = buffer if scan.in_place else replace(buffer, data=buffer.data.copy())
    _filled(_slabs(buffer)[0], spikes)
    for frame in dict.fromkeys(0 if volume else spike.slab for spike in spikes):
        own = [spike for spike in spikes if volume or spike.slab == frame]
        places = _listed(f"{_line(buffer, spike.slab, spike.line)} sample {spike.columns.start}" for spike in own)
        buffer = _warned(buffer, frame, f"removed {_counted(own, 'spike')}, at line {places}")
        lost = {(spike.slab, spike.line) for spike in own if spike.prediction is None}
        if len(lost) > MOST_SHARE * np.count_nonzero(buffer.mask[frame].any(axis=-1)):
            buffer = _warned(buffer, frame, "too many lines have spikes, so the image may be wrong", reliable=False)
        elif lost and not is_epi and scan.fills_gaps:  # EPI's trains must stay whole
            buffer = _without_lines(buffer, lost, scan)
    return buffer


def _without_damaged_lines(buffer: KSpace, scan: ScanContext) -> KSpace:
    if buffer.trains:  # EPI's lines differ by their polarity and shot, which the epi and aloha gadgets correct
        return buffer
    volume, oversampling = _is_volume(buffer), max(buffer.fov[2] / buffer.recon.fov[2], 1)
    found = find_damaged_lines(*_slabs(buffer), buffer.extent[2], oversampling, volume)
    for frame in dict.fromkeys(0 if volume else damage.slab for damage in found):
        own = [damage for damage in found if volume or damage.slab == frame]
        lines = [(damage.slab, line) for damage in own for line in damage.lines]
        tears = [(damage.slab, line) for damage in own for line in damage.tears]
        hopeless = [damage.slab for damage in own if damage.hopeless]
        if hopeless and _share(buffer, frame, (_slabs(buffer)[0][:, slab] for slab in hopeless)) > _HARMFUL_SHARE:
            warning = "lines contradict each other, as in motion, beyond what can be repaired; expect ghosts"
            buffer = _warned(buffer, frame, warning, reliable=False)
        if tears:
            warning = f"the lines stop fitting each other at line {_places(buffer, tears)}; the subject may have moved"
            buffer = _warned(
                buffer, frame, warning, reliable=_share(buffer, frame, _beyond(buffer, tears)) < _HARMFUL_SHARE
            )
        if lines:
            fate = "taking as not measured" if scan.fills_gaps else "this chain cannot fill"
            warning = f"{fate} {_counted(lines, 'line')} at odds with the rest: {_places(buffer, lines)}"
            buffer = _warned(buffer, frame, warning, reliable=scan.fills_gaps)
            buffer = _without_lines(buffer, lines, scan) if scan.fills_gaps else buffer
    return buffer


def _is_volume(buffer: KSpace) -> bool:
    return bool(buffer.data.shape[2] > 1)


def _slabs(buffer: KSpace) -> tuple[Array, Array]:
    """Views of the data and the mask, with partitions or else frames on one axis."""
    if _is_volume(buffer):
        return buffer.data[:, 0], buffer.mask[0]
    return buffer.data[:, :, 0], buffer.mask[:, 0]


def _filled(kspace: Array, spikes: Iterable[Spike]) -> Array:
    for spike in spikes:
        kspace[:, spike.slab, spike.line, spike.columns] = 0 if spike.prediction is None else spike.prediction
    return kspace


def _without_lines(buffer: KSpace, lines: Iterable[tuple[int, int]], scan: ScanContext) -> KSpace:
    buffer = replace(buffer, data=buffer.data if scan.in_place else buffer.data.copy(), mask=buffer.mask.copy())
    data, mask = _slabs(buffer)
    for slab, line in lines:
        data[:, slab, line], mask[slab, line] = 0, False
    return buffer


def _beyond(buffer: KSpace, tears: Iterable[tuple[int, int]]) -> Iterator[Array]:
    """The weaker side of each."""
    data = _slabs(buffer)[0]
    return (min(data[:, slab, :line], data[:, slab, line:], key=_energy) for slab, line in tears)


def _share(buffer: KSpace, frame: int, parts: Iterable[Array]) -> float:
    return sum(map(_energy, parts)) / _energy(buffer.data[:, frame])


def _energy(kspace: Array) -> float:
    return sum(float(np.square(np.abs(coil), dtype=np.float64).sum()) for coil in kspace)


def _warned(buffer: KSpace, frame: int, warning: str, reliable: bool = True) -> KSpace:
    frames = list(buffer.frames)
    frames[frame] = frames[frame].warned(f"slice {buffer.location[1]}: {warning}", reliable=reliable)
    return buffer.with_frames(frames)


def _line(buffer: KSpace, slab: int, line: int) -> str:
    return f"{line} of partition {slab}" if _is_volume(buffer) else str(line)


def _places(buffer: KSpace, lines: Iterable[tuple[int, int]]) -> str:
    return _listed(_line(buffer, *place) for place in lines)


def _listed(places: Iterable[str]) -> str:
    every = list(places)
    return ", ".join(every[:_NAMED]) + " and more" * (len(every) > _NAMED)


def _counted(things: Sequence[object], name: str) -> str:
    return f"{len(things)} {name}{'s' * (len(things) > 1)}"

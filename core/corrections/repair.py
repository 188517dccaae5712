"""Repairs one buffer: its channels, its spikes, and its lines that contradict the rest."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from aloha_mri.corrections.channels import find_channel_faults
from aloha_mri.corrections.motion.lines import MOTION, MOTION_STEP, find_damaged_lines
from aloha_mri.corrections.motion.runs import DAMAGED_LINES
from aloha_mri.corrections.places import listed, name_line, name_lines
from aloha_mri.corrections.spikes.candidates import SPIKE
from aloha_mri.corrections.spikes.prediction import SPIKE_COSTS_LINE, Spike, find_spikes
from aloha_mri.data.finding import MARK, WARNING, Finding, Findings, Rule, applying
from aloha_mri.data.kspace import KSpace
from aloha_mri.errors import log_failure
from aloha_mri.fourier import Array
from aloha_mri.solver.encodings.echo_train import EchoTrain
from aloha_mri.solver.encodings.noncartesian import NonCartesian
from aloha_mri.solver.memo import by_content

REFERENCE_SPIKE = Rule("reference-spike", WARNING, "removed {spikes} from the reference lines")
TOO_MANY_SPIKES = Rule(
    "too-many-spikes", MARK, "slice {slice}: too many lines have spikes, so the image may be wrong", share=0.12
)
LARGE_MOTION_STEP = Rule("large-motion-step", MARK, MOTION_STEP.text, share=0.01)  # of the energy lies beyond it
UNFILLED_LINES = Rule(
    "unfilled-lines", MARK, "slice {slice}: this chain cannot fill {lines} at odds with the rest: {numbers}"
)

ChannelWeights = Mapping[int, float]  # of the channels that are weighted down


def repair(buffer: KSpace, weights: ChannelWeights, fills_gaps: bool, in_place: bool) -> tuple[KSpace, ChannelWeights]:
    """`weights` pass from one frame of a slice to the next. `fills_gaps` says that a solver follows."""
    if isinstance(buffer.encoding, NonCartesian) or buffer.completed:
        return buffer, weights
    try:
        buffer, weights = _with_sound_channels(buffer, weights, in_place)
        buffer = _with_sound_reference(buffer)
        buffer = _without_spikes(buffer, fills_gaps, in_place)
        buffer = _without_damaged_lines(buffer, fills_gaps, in_place)
    except Exception as error:  # the image is worth more than its check
        log_failure("the check for damaged samples failed", error)
        buffer = buffer.warned(f"the check for damaged samples failed ({type(error).__name__})")
    return buffer, weights


def _with_sound_channels(buffer: KSpace, earlier: ChannelWeights, in_place: bool) -> tuple[KSpace, ChannelWeights]:
    faults = find_channel_faults(*_slabs(buffer), _is_volume(buffer))
    unwanted = dict.fromkeys(faults.dead, 0.0) if buffer.meta.get("AlohaWhitened") != "true" else {}
    buffer, weights = buffer.found(*faults.findings), {**unwanted, **faults.noisy, **earlier}
    if weights:
        buffer = buffer.mixed(np.diag([weights.get(channel, 1.0) for channel in range(len(buffer.data))]), in_place)
    return buffer, weights


def _with_sound_reference(buffer: KSpace) -> KSpace:
    reference = buffer.reference
    if reference is None or not REFERENCE_SPIKE.is_on:
        return buffer
    spikes, vetoes = _spikes_in_block(reference, _is_volume(buffer), _is_epi(buffer))
    buffer = buffer.found(*vetoes)
    if not spikes:
        return buffer
    buffer = replace(buffer, reference=_filled(reference.copy(), spikes))
    return buffer.found(*_spikes_found(REFERENCE_SPIKE, buffer, spikes))


@by_content
def _spikes_in_block(block: Array, volume: bool, is_epi: bool) -> tuple[list[Spike], list[Finding]]:
    """Every repetition of a slice brings the same one."""
    with applying() as silent:
        return find_spikes(block, np.ones(block.shape[1:], bool), volume, is_epi), silent


def _without_spikes(buffer: KSpace, fills_gaps: bool, in_place: bool) -> KSpace:
    """A spike's few samples are predicted at once, which keeps the sampling regular and the solver fast."""
    volume, is_epi = _is_volume(buffer), _is_epi(buffer)
    spikes = find_spikes(*_slabs(buffer), volume, is_epi)
    if not spikes:
        return buffer
    buffer = buffer if in_place else replace(buffer, data=buffer.data.copy())
    _filled(_slabs(buffer)[0], spikes)
    for frame in dict.fromkeys(0 if volume else spike.slab for spike in spikes):
        own = [spike for spike in spikes if volume or spike.slab == frame]
        lost = sorted({(spike.slab, spike.line) for spike in own if spike.prediction is None})
        share = len(lost) / np.count_nonzero(buffer.mask[frame].any(axis=-1))
        too_many = TOO_MANY_SPIKES.above(share, TOO_MANY_SPIKES.share, slice=buffer.location[1])
        buffer = _found(buffer, frame, _spikes_found(SPIKE, buffer, own) + too_many)
        can_go = lost and fills_gaps and not too_many and not is_epi  # EPI's trains must stay whole
        if SPIKE_COSTS_LINE.when(can_go, place=f"line {name_lines(lost, volume)}"):
            buffer = _without_lines(buffer, lost, in_place)
    return buffer


def _spikes_found(rule: Rule, buffer: KSpace, spikes: Sequence[Spike]) -> Findings:
    volume, weakest = _is_volume(buffer), min(spike.contrast for spike in spikes)
    place = "line " + listed(
        f"{name_line(each.slab, each.line, volume)} sample {each.columns.start}" for each in spikes
    )
    return rule.fire(weakest, SPIKE.plain, place=place, slice=buffer.location[1], spikes=_counted(spikes, "spike"))


def _without_damaged_lines(buffer: KSpace, fills_gaps: bool, in_place: bool) -> KSpace:
    if _is_epi(buffer):  # EPI's lines differ by their polarity and shot, which the epi and aloha gadgets correct
        return buffer
    volume, oversampling = _is_volume(buffer), max(buffer.fov[2] / buffer.recon.fov[2], 1)
    found = find_damaged_lines(*_slabs(buffer), buffer.extent[2], oversampling, volume)
    for frame in dict.fromkeys(0 if volume else damage.slab for damage in found):
        own = [damage for damage in found if volume or damage.slab == frame]
        if hopeless := [damage.slab for damage in own if damage.hopeless]:
            share = _share(buffer, frame, (_slabs(buffer)[0][:, slab] for slab in hopeless))
            buffer = _found(buffer, frame, MOTION.above(share, MOTION.share, slice=buffer.location[1]))
        if steps := [(damage.slab, line) for damage in own for line in damage.steps]:
            share = _share(buffer, frame, _beyond(buffer, steps))
            rule = LARGE_MOTION_STEP if share >= LARGE_MOTION_STEP.share and LARGE_MOTION_STEP.is_on else MOTION_STEP
            buffer = _found(buffer, frame, _lines_found(rule, buffer, steps, share))
        if lines := [(damage.slab, line) for damage in own for line in damage.lines]:
            buffer = _found(buffer, frame, _lines_found(DAMAGED_LINES if fills_gaps else UNFILLED_LINES, buffer, lines))
            buffer = _without_lines(buffer, lines, in_place) if fills_gaps else buffer
    return buffer


def _lines_found(rule: Rule, buffer: KSpace, lines: Sequence[tuple[int, int]], share: float | None = None) -> Findings:
    numbers, limit = name_lines(lines, _is_volume(buffer)), None if share is None else LARGE_MOTION_STEP.share
    words = {"slice": buffer.location[1], "lines": _counted(lines, "line"), "numbers": numbers}
    return rule.fire(share, limit, f"line {numbers}", **words)


def _is_epi(buffer: KSpace) -> bool:
    return isinstance(buffer.encoding, EchoTrain)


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


def _without_lines(buffer: KSpace, lines: Iterable[tuple[int, int]], in_place: bool) -> KSpace:
    buffer = replace(buffer, data=buffer.data if in_place else buffer.data.copy(), mask=buffer.mask.copy())
    data, mask = _slabs(buffer)
    for slab, line in lines:
        data[:, slab, line], mask[slab, line] = 0, False
    return buffer


def _beyond(buffer: KSpace, steps: Iterable[tuple[int, int]]) -> Iterator[Array]:
    """The weaker side of each."""
    data = _slabs(buffer)[0]
    return (min(data[:, slab, :line], data[:, slab, line:], key=_energy) for slab, line in steps)


def _share(buffer: KSpace, frame: int, parts: Iterable[Array]) -> float:
    return sum(map(_energy, parts)) / _energy(buffer.data[:, frame])


def _energy(kspace: Array) -> float:
    return sum(float(np.square(np.abs(coil), dtype=np.float64).sum()) for coil in kspace)


def _found(buffer: KSpace, frame: int, findings: Findings) -> KSpace:
    return buffer.found_in_frames(findings if index == frame else () for index in range(len(buffer.frames)))


def _counted(things: Sequence[object], name: str) -> str:
    return f"{len(things)} {name}{'s' * (len(things) > 1)}"

"""The text of `aloha-mri info`. It leaves out the patient, so that it can be pasted into a report."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import takewhile

import numpy as np

from aloha_mri.errors import AlohaError, one_line
from aloha_mri.fourier import Array
from aloha_mri.gadgets import KSpace, Messages, ScanContext
from aloha_mri.gadgets.aloha import Aloha
from aloha_mri.gadgets.engine.chain import Chain
from aloha_mri.gadgets.image import MakeImage
from aloha_mri.imaging.completing import complete_buffer, needs_solver
from aloha_mri.mrd import Acquisition, Flag, Notice
from aloha_mri.readers import ScanFile
from aloha_mri.solver.encodings.trajectory.cells import visited

_WIDTH, _HEIGHT = 96, 16
_PLOT_ROWS, _FINE = 31, 4  # of a trajectory; points of its picture for each column
_JUMP = 4  # times the usual step between samples: another readout begins
_SHADES = " .:+#"


def _sizes(values: Iterable[float]) -> str:
    return " x ".join(f"{value:g}" for value in list(values)[::-1])


def _span(values: set[int]) -> str:
    return str(min(values)) if len(values) == 1 else f"{min(values)} to {max(values)} ({len(values)} values)"


def contents(file: ScanFile) -> Iterator[str]:
    header = file.header
    system = " ".join(header.text(f"acquisitionSystemInformation/system{name}") for name in ("Vendor", "Model"))
    yield f"{'file':12}{file.kind}"
    yield f"{'protocol':12}{one_line(header.text('measurementInformation/protocolName')) or '-'}"
    yield f"{'system':12}{one_line(system) or '-'}"
    times = {name: header.numbers(f"sequenceParameters/{name}") for name in ("TR", "TE")}
    if timing := [f"{name} {', '.join(f'{time:g}' for time in ms)} ms" for name, ms in times.items() if ms]:
        yield f"{'timing':12}{'; '.join(timing)}"
    if names := header.texts("acquisitionSystemInformation/coilLabel/coilName"):
        yield f"{'coil names':12}{one_line(' '.join(names))}"
    for index, encoding in enumerate(header.encodings):
        encoded, recon = (
            f"{_sizes(space.matrix)} ({_sizes(space.fov)} mm)" for space in (encoding.encoded, encoding.recon)
        )
        yield f"{f'encoding {index}':12}{one_line(encoding.trajectory)}, encoded {encoded}, recon {recon}"
    seen: dict[str, set[int]] = defaultdict(set)
    flags: Counter[str] = Counter()
    waveforms = 0
    for item in file:
        if not isinstance(item, Acquisition):
            waveforms += 1
            continue
        flags.update(flag.name.lower().replace("_", " ") for flag in Flag if item.has(flag))
        if not item.has(Flag.NOISE):
            seen["coils"].add(len(item.data))
            seen["samples"].add(item.data.shape[1])
            for name in item.head["idx"].dtype.names[:-1]:
                seen[name.replace("kspace_encode_step_1", "line").replace("kspace_encode_step_2", "partition")].add(
                    item.counter(name)
                )
    yield f"{'readouts':12}{len(file)}, and {waveforms} waveforms"
    yield from (f"{name:12}{_span(values)}" for name, values in seen.items() if values != {0})
    yield f"{'flags':12}{', '.join(f'{name} {count}' for name, count in flags.items()) or 'none'}"


def treatment(file: ScanFile, chain: Chain, buffer_bytes: int) -> Iterator[str]:
    """Run the chain as far as its buffers go, planning each solve but making none."""
    yield f"chain {chain.name}: {', '.join(name for name, _ in chain.steps)}"
    scan = ScanContext(file.header, buffer_bytes=buffer_bytes)
    aloha = next((gadget for gadget in chain.gadgets if isinstance(gadget, Aloha)), None)
    messages: Messages = iter(file)
    for gadget in takewhile(lambda gadget: not isinstance(gadget, Aloha | MakeImage), chain.gadgets):
        messages = gadget.run(messages, scan)
    kinds: Counter[str] = Counter()
    remarks = [_remark(notice) for notice in file.notices]
    try:
        for message in messages:
            if isinstance(message, Notice):
                remarks.append(_remark(message))
            elif isinstance(message, KSpace):
                if not kinds:
                    yield from draw_trajectory(message) if message.samples else draw(message.mask)
                method, buffers = _method(message, aloha)
                for buffer in buffers:
                    remarks += [f"warning: {warning}" for warning in buffer.warnings]
                    for frame in (frame for frame in buffer.frames if frame.wanted):
                        kinds[method + ("" if buffer.reliable and frame.reliable else "; marked UNRELIABLE")] += 1
                        remarks += [f"warning: {warning}" for warning in frame.warnings]
    except AlohaError as error:
        remarks.append(f"would be refused: {error}")
    yield from (f"{count} image{'s' * (count > 1)} of {kind}" for kind, count in kinds.items())
    yield from map(one_line, dict.fromkeys(remarks))


def _remark(notice: Notice) -> str:
    return f"{'warning' if notice.level == 'warning' else 'note'}: {notice.text}"


def _method(buffer: KSpace, aloha: Aloha | None) -> tuple[str, list[KSpace]]:
    """How its images would be made, and its buffers with the marks that they would get."""
    size = _sizes(buffer.recon.matrix) + ", whitened" * (buffer.noise is not None)
    if buffer.samples:
        size += f", {buffer.meta['AlohaTrajectory']} trajectory"
        if delays := buffer.meta.get("AlohaGradientDelays"):
            size += f", gradient delays of {float(delays[0]):z.2f} and {float(delays[1]):z.2f} samples"
    if buffer.trains:
        shots = buffer.trains.shots
        size += (
            f", EPI in {shots} shot{'s' * (shots > 1)}, {buffer.meta.get('AlohaEpiCorrection', 'no')} correction first"
        )
    if not (needs_solver(buffer, aloha) if aloha else buffer.has_gaps):
        return f"{size}: fully sampled, so only {'gridded' if buffer.samples else 'transformed'}", [buffer]
    sparse, plain = f"{size}: R = {buffer.acceleration:.1f}", buffer.encoding.plain
    if aloha is None:
        return f"{sparse}, {plain}", [buffer.zero_filled("the chain leaves the missing samples at zero")]
    planned = list(complete_buffer(buffer, aloha, None, in_place=False))
    if not any(each.completed for each in planned):
        return f"{sparse}, {plain}", planned
    method = f"{sparse}, completed by {aloha.solver}"
    method += f", {len(buffer.frames)} frames together" * (len(buffer.frames) > 1)
    method += ", with reference lines" * (buffer.reference is not None)
    return method, planned


def draw(mask: Array) -> Iterator[str]:
    """ky runs across; frames or partitions run down. The darker a mark, the more of its lines were measured."""
    lines = mask.any(axis=-1).reshape(-1, mask.shape[2])
    down = "partitions" if mask.shape[1] > 1 else "frames"
    height = f", {len(lines)} {down} down" if len(lines) > 1 else ""
    yield f"sampling of the first buffer ({lines.shape[1]} lines across{height}):"
    for rows in np.array_split(lines, min(len(lines), _HEIGHT)):
        shares = (block.mean() for block in np.array_split(rows, min(lines.shape[1], _WIDTH), axis=1))
        yield "|" + "".join(_SHADES[math.ceil(share * (len(_SHADES) - 2)) + (share == 1)] for share in shares) + "|"


def draw_trajectory(buffer: KSpace) -> Iterator[str]:
    """kx runs across and ky down, as x and y do in the image. A character is twice as high as it is wide."""
    assert buffer.samples
    yield "trajectory of the first image (kx across, ky down; # is its first readout):"
    (ny, nx), rows, columns = buffer.mask.shape[-2:], _PLOT_ROWS, 2 * _PLOT_ROWS
    picture = buffer.samples.drawn(0, (ny, nx), (_FINE * columns,) * 2)
    shares = picture.reshape(rows, 2 * _FINE, columns, _FINE).mean(axis=(1, 3))
    marks = np.array(list(_SHADES))[np.digitize(shares, (0.1, 0.5))]
    positions = buffer.samples.planes[0].positions
    steps = np.hypot(*np.diff(positions, axis=0).T)
    first = positions[: 1 + int(np.append(steps > _JUMP * np.median(steps), True).argmax())]
    marks[visited(first, (rows, columns), (columns / nx, rows / ny))] = "#"
    yield from (f"|{''.join(row)}|" for row in marks)

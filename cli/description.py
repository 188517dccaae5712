"""The text of `aloha-mri info`. It leaves out the patient, so that it can be pasted into a report."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from aloha_mri.data.finding import Finding
from aloha_mri.errors import AlohaError, one_line
from aloha_mri.fourier import Array
from aloha_mri.gadgets import Kind, KSpace, ScanContext
from aloha_mri.gadgets.engine.chain import Chain
from aloha_mri.gadgets.engine.jobs import BufferGadget, JobContext
from aloha_mri.mrd import Acquisition, Flag, Notice
from aloha_mri.readers import ScanFile
from aloha_mri.solver.encodings.echo_train import EchoTrain
from aloha_mri.solver.encodings.noncartesian import NonCartesian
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


class _Describe(BufferGadget):
    """Notes how a buffer's images are made, and draws the first one's sampling."""

    def process(self, buffer: KSpace, job: JobContext) -> Iterable[object]:
        lines = draw_trajectory(buffer) if isinstance(buffer.encoding, NonCartesian) else draw(buffer.mask)
        picture = job.calibration.scan.settle("picture", lambda: "\n".join(lines))
        yield buffer.noted(Picture=picture, Method=_method(buffer))


def treatment(file: ScanFile, chain: Chain, buffer_bytes: int, explain: bool = False) -> Iterator[str]:
    """Run the chain as `recon` does. Only to `explain` is anything solved, since some rules judge the result."""
    yield f"chain {chain.name}: {', '.join(name for name, _ in chain.steps)}"
    scan = ScanContext(file.header, buffer_bytes=buffer_bytes, solves=explain)
    kinds: Counter[str] = Counter()
    remarks: dict[str, None] = {}
    findings: dict[Finding, list[str]] = defaultdict(list)  # with the images that have them
    try:
        for result in _described(chain).run(itertools.chain(file.notices, file), scan):
            if isinstance(result, Notice):
                remarks[f"{'warning' if result.level == 'warning' else 'note'}: {result.text}"] = None
                findings.update({result.finding: []} if result.finding else {})
                continue
            if not kinds:
                content = result.meta.get("AlohaContent")
                yield from str(result.meta.get("Picture", "")).splitlines()
            if result.meta.get("AlohaContent") == content:
                kinds[
                    f"{result.meta.get('Method', 'a plug-in')}{'' if result.reliable else '; marked UNRELIABLE'}"
                ] += 1
            label = ", ".join(f"{name} {value}" for name, value in result.counters.items() if value or name == "slice")
            for finding in (each for each in result.findings if each.rule):
                findings[finding].append(label)
    except AlohaError as error:
        remarks[f"would be refused: {error}"] = None
    yield from (f"{count} image{'s' * (count > 1)} of {kind}" for kind, count in kinds.items())
    yield from map(one_line, remarks)
    if explain:
        yield f"\n{'rules that fired:' if findings else 'no rule fired'}"
        yield from (line for finding, images in findings.items() for line in _explained(finding, images))


def _described(chain: Chain) -> Chain:
    """With `_Describe` in front of the gadget that makes images."""
    makers = (
        at
        for at, each in enumerate(chain.gadgets)
        if Kind.KSPACE in each.takes and each.gives(Kind.KSPACE) != Kind.KSPACE
    )
    if (at := next(makers, None)) is None:
        return chain
    steps, gadgets = [*chain.steps], [*chain.gadgets]
    steps.insert(at, ("info", {}))
    gadgets.insert(at, _Describe())
    return replace(chain, steps=steps, gadgets=gadgets)


def _explained(finding: Finding, images: list[str]) -> Iterator[str]:
    images = list(dict.fromkeys(images))
    places = [images[0] if len(images) == 1 else f"{len(images)} images" if images else "", finding.place]
    figures = {"measured": finding.value, "threshold": finding.threshold}
    facts = [*filter(None, places), *(f"{name} {value:.4g}" for name, value in figures.items() if value is not None)]
    yield f"{finding.rule} ({finding.severity}): {'; '.join(facts) or 'the whole scan'}"
    yield f"    {one_line(finding.text)}"


def _method(buffer: KSpace) -> str:
    size, encoding = (
        _sizes(buffer.recon.matrix) + ", whitened" * (buffer.meta.get("AlohaWhitened") == "true"),
        buffer.encoding,
    )
    if trajectory := buffer.meta.get("AlohaTrajectory"):
        size += f", {trajectory} trajectory"
    if delays := buffer.meta.get("AlohaGradientDelays"):
        size += f", gradient delays of {float(delays[0]):z.2f} and {float(delays[1]):z.2f} samples"
    if isinstance(encoding, EchoTrain):
        first = "linear" if "AlohaEpiCorrection" in buffer.meta else "no"
        size += f", EPI in {encoding.shots} shot{'s' * (encoding.shots > 1)}, {first} correction first"
    if not buffer.completed and not buffer.has_gaps:
        return f"{size}: fully sampled, so only {'gridded' if trajectory else 'transformed'}"
    method = f"{size}: R = {buffer.acceleration:.1f}, "
    if not buffer.completed:
        return method + encoding.plain
    method += f"completed by {buffer.meta.get('AlohaSolver', 'a plug-in')}"
    method += f", {len(buffer.frames)} frames together" * (len(buffer.frames) > 1)
    return method + ", with reference lines" * (buffer.reference is not None)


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
    assert isinstance(buffer.encoding, NonCartesian)
    yield "trajectory of the first image (kx across, ky down; # is its first readout):"
    (ny, nx), rows, columns = buffer.mask.shape[-2:], _PLOT_ROWS, 2 * _PLOT_ROWS
    picture = buffer.encoding.drawn(0, (ny, nx), (_FINE * columns,) * 2)
    shares = picture.reshape(rows, 2 * _FINE, columns, _FINE).mean(axis=(1, 3))
    marks = np.array(list(_SHADES))[np.digitize(shares, (0.1, 0.5))]
    positions = buffer.encoding.planes[0].positions
    steps = np.hypot(*np.diff(positions, axis=0).T)
    first = positions[: 1 + int(np.append(steps > _JUMP * np.median(steps), True).argmax())]
    marks[visited(first, (rows, columns), (columns / nx, rows / ny))] = "#"
    yield from (f"|{''.join(row)}|" for row in marks)

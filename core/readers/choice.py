"""Which of a file's scans is meant, and which other one holds its noise."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from aloha_mri.data.finding import CHOICE, NOTE, WARNING, Findings, Rule
from aloha_mri.errors import AlohaError, InputError, one_line
from aloha_mri.mrd import Acquisition, Flag, Header, Waveform
from aloha_mri.mrd.layout import changed
from aloha_mri.readers.damage import READ_FAULTS
from aloha_mri.readers.reader import ScanReader, Scans

_ID = "measurementInformation/measurementID"
_COILS = "acquisitionSystemInformation/coilLabel/coilName"

CHOSEN_SCAN = Rule("chosen-scan", NOTE, "reading the scan {name}; --group chooses {others}")
BORROWED_NOISE = Rule("borrowed-noise", NOTE, "taking the noise from the scan {name}")
SUBSTITUTE_NOISE = Rule(
    "substitute-noise", WARNING, "the noise scan that the header names is not in the file; taking the scan {name}"
)
SEVERAL_NOISE_SCANS = Rule(
    "several-noise-scans", WARNING, "the scans {names} hold noise, but the header names none of them"
)
NOISE_OF_OTHER_COILS = Rule(
    "noise-of-other-coils", WARNING, "the noise in the scan {name} is from other coils, so it is not used"
)
BODY_COIL_NOISE = Rule(
    "body-coil-noise", CHOICE, "leaving out {value} noise lines that lack the header's coils, as the body coil's do"
)


def choose(path: Path, scans: Scans, group: str | None) -> ScanReader:
    if group is None and len(scans.by_name) == 1:
        return next(iter(scans.by_name.values()))
    sound = _readable(scans.by_name)
    images = _image_scans(sound)
    name = _default(scans, sound, images) if group is None else group.strip("/") or "/"
    if name is None or name not in scans.by_name:
        names = one_line(", ".join(scans.by_name))
        raise InputError(f"{path} holds the scan{'s' * (len(scans.by_name) > 1)} {names}; choose one with --group")
    scan, siblings = scans.by_name[name], {other: sibling for other, sibling in sound.items() if other != name}
    noise, findings = _borrow_noise(scan, siblings, scans.one_session)
    if group is None and (others := [other for other in images if other != name]):
        findings += CHOSEN_SCAN.fire(name=name, others=one_line(", ".join(others)))
    return _AmongOthers(scan, noise, findings)


def noise_among(scans: Scans) -> list[Acquisition]:
    """The noise lines of the usual scan, or else of the last one that has any."""
    usual = scans.by_name.get(scans.default or "")
    candidates = [*([] if usual is None else [usual]), *reversed(list(scans.by_name.values()))]
    return next((_noise_lines(scan) for scan in candidates if scan.count_noise()), [])


def _default(scans: Scans, sound: Mapping[str, ScanReader], images: list[str]) -> str | None:
    only = images[0] if len(images) == 1 and len(sound) == len(scans.by_name) else None
    return scans.default if only is None and scans.default in scans.by_name else only


def _readable(scans: Mapping[str, ScanReader]) -> dict[str, ScanReader]:
    """A damaged scan must not cost the others."""
    sound = {}
    for name, scan in scans.items():
        with suppress(AlohaError, *READ_FAULTS):
            if scan.header and next(scan.readouts(), None):
                sound[name] = scan
    return sound


def _image_scans(scans: Mapping[str, ScanReader]) -> list[str]:
    named = {scan.header.noise_dependency for scan in scans.values()} - {""}
    return [name for name, scan in scans.items() if scan.header.text(_ID) not in named and not _is_adjustment(scan)]


def _is_adjustment(scan: ScanReader) -> bool:
    """Siemens measures the noise at the start of its coil sensitivity scan, AdjCoilSens."""
    protocol = scan.header.text("measurementInformation/protocolName")
    return (protocol.startswith("Adj") and "CoilSens" in protocol) or all(
        line.has(Flag.NOISE) for line in scan.readouts()
    )


def _borrow_noise(
    scan: ScanReader, siblings: Mapping[str, ScanReader], one_session: bool
) -> tuple[list[Acquisition], Findings]:
    wanted = scan.header.noise_dependency
    named = [name for name, sibling in siblings.items() if wanted and sibling.header.text(_ID) == wanted]
    likely = named or [name for name, sibling in siblings.items() if one_session or _is_adjustment(sibling)]
    likely = [name for name in likely if siblings[name].count_noise()]
    if not likely or scan.count_noise():
        return [], ()
    is_open = len(likely) > 1 and not (named or one_session)
    if undecided := SEVERAL_NOISE_SCANS.when(is_open, names=one_line(", ".join(likely))):
        return [], undecided
    name, source = one_line(likely[-1]), siblings[likely[-1]]
    noise = _in_coil_order(_noise_lines(source), source.header, scan.header)
    if noise is None:
        return [], NOISE_OF_OTHER_COILS.fire(name=name)
    taken = (SUBSTITUTE_NOISE if wanted and not named else BORROWED_NOISE).fire(name=name)
    return noise if taken else [], taken


def _noise_lines(scan: ScanReader) -> list[Acquisition]:
    lines = [line for line in scan.readouts() if line.has(Flag.NOISE)]
    coils = scan.header.number("acquisitionSystemInformation/receiverChannels")
    own = [line for line in lines if len(line.data) == coils]
    return own if BODY_COIL_NOISE.when(0 < len(own) < len(lines), len(lines) - len(own)) else lines


def _in_coil_order(noise: list[Acquisition], source: Header, target: Header) -> list[Acquisition] | None:
    """None if the noise lacks some of the scan's coils."""
    measured, wanted = source.texts(_COILS), target.texts(_COILS)
    if not wanted or len(set(wanted)) < len(wanted) or any(len(line.data) != len(set(measured)) for line in noise):
        return noise
    if not set(wanted) <= set(measured):
        return None
    order = [measured.index(name) for name in wanted]
    return [replace(line, head=changed(line.head, active_channels=len(order)), data=line.data[order]) for line in noise]


class _AmongOthers(ScanReader):
    """A scan, behind the noise lines that it takes from another."""

    def __init__(self, scan: ScanReader, noise: list[Acquisition], findings: Findings) -> None:
        self.kind, self._scan, self._noise, self._findings = scan.kind, scan, noise, findings

    @property
    def header(self) -> Header:
        return self._scan.header

    def __len__(self) -> int:
        return len(self._noise) + len(self._scan)

    def readouts(self) -> Iterator[Acquisition]:
        yield from self._noise
        yield from self._scan.readouts()

    def __iter__(self) -> Iterator[Acquisition | Waveform]:
        yield from self._noise
        yield from self._scan

    def check(self) -> Findings:
        return self._scan.check() + self._findings

"""T2 and T2* maps from a series of echoes."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
from pydantic import Field

from aloha_mri.data.finding import WARNING, Rule, active
from aloha_mri.errors import InputError
from aloha_mri.fourier import Array
from aloha_mri.gadgets.engine.gadget import Gadget, Kind, Messages, ScanContext
from aloha_mri.mrd import Header, Image
from aloha_mri.mrd.messages import notices
from aloha_mri.output.marking import worst_error
from aloha_mri.output.scaling import BRIGHT_PERCENTILE, window_meta

_REFINEMENTS = 4

LATE_ECHOES = Rule(
    "map-late-echoes", WARNING, "some echoes were corrected after their map had left; the map is that of the first ones"
)
# Headers often list more echo times than a sequence uses.
FEWER_ECHOES = Rule(
    "map-fewer-echoes", WARNING, "the scan has {value} echoes for {threshold} echo times; matching them by number"
)
ONE_ECHO = Rule("map-one-echo", WARNING, "a slice has only one echo, so it has no map")


class Relaxation(Gadget):
    """Adds a map of the decay time in ms: T2 from spin echoes, T2* from gradient echoes."""

    takes = (Kind.IMAGES, Kind.COMPLEX_IMAGES)

    echo_times: tuple[float, ...] = Field((), max_length=256, description="In ms. The header's when not given.")
    threshold: float = Field(0.05, ge=0, le=1, description="Pixels darker than this share of the bright ones get 0.")
    longest: float = Field(3000, gt=0, description="The longest decay time to report, in ms.")

    def run(self, messages: Messages, scan: ScanContext) -> Messages:
        times = np.array(self.echo_times or scan.header.numbers("sequenceParameters/TE"))
        if len(set(times)) < 2:
            raise InputError(
                f"a map needs two echo times, and the header has {len(set(times))}; set relaxation.echo_times"
            )
        waiting: dict[tuple[int, ...], dict[int, Image]] = defaultdict(dict)
        first = scan.header.first_echo(len(times))
        mapped: set[tuple[int, ...]] = set()
        for message in messages:
            yield message
            if not isinstance(message, Image) or message.meta.get("AlohaContent") != "magnitude":
                continue
            counters = message.counters
            echo = counters.pop("contrast") - first
            if not 0 <= echo < len(times):
                raise InputError(
                    f"the scan has an echo number {echo + first}, but only {len(times)} echo times, numbered from "
                    f"{first}; set relaxation.echo_times"
                )
            place = (message.series, *counters.values())
            waiting[place][echo] = message
            if len(waiting[place]) == len(times):
                mapped.add(place)
                yield self._map(waiting.pop(place), times, scan)
        for place, echoes in waiting.items():
            if place in mapped:
                yield from notices(LATE_ECHOES.fire())
            elif len(echoes) == 1:
                yield from notices(ONE_ECHO.fire())
            elif matched := FEWER_ECHOES.fire(len(echoes), len(times)):
                yield from notices(matched)
                yield self._map(echoes, times, scan)

    def _map(self, by_echo: dict[int, Image], times: Array, scan: ScanContext) -> Image:
        echoes = [image for _, image in sorted(by_echo.items())]
        signal = np.stack([image.data for image in echoes]).astype(np.float64)
        rate = decay_rate(signal, times[sorted(by_echo)])
        strongest = signal.max(axis=0)
        inside = strongest > self.threshold * np.percentile(strongest, BRIGHT_PERCENTILE)
        decay = np.where(inside, 1 / np.maximum(rate, 1 / self.longest), 0).astype(np.float32)
        meta = {name: value for name, value in echoes[0].meta.items() if name != "EchoTime"} | window_meta(decay)
        meta |= {"DataRole": "Quantitative", "AlohaContent": _name(scan.header), "AlohaUnit": "ms"}
        meta["AlohaReliable"] = str(all(image.reliable for image in echoes)).lower()
        if (worst := worst_error(echoes)) is not None:
            meta["AlohaErrorEstimate"] = f"{worst:.3g}"
        if warnings := list(dict.fromkeys(warning for image in echoes for warning in image.warnings)):
            meta["AlohaWarnings"] = warnings
        if rules := list(dict.fromkeys(rule for image in echoes for rule in image.rules)):
            meta["AlohaFindings"] = rules
        findings = active(finding for image in echoes for finding in image.findings)
        image = replace(echoes[0], data=decay, meta=meta, zero_filled=None, findings=findings)
        return scan.numbering.assign(image, ("map", echoes[0].series))


def _name(header: Header) -> str:
    sequence = header.text("sequenceParameters/sequence_type").lower()
    if "spinecho" in sequence.replace(" ", ""):
        return "T2 map"
    return "T2* map" if sequence in ("flash", "gre", "gradientecho") else "T2 or T2* map"


def decay_rate(signal: Array, times: Array) -> Array:
    """Fit exp(-rate * time) along the first axis: a line through the logarithms, weighted by the fitted signal."""
    signal = np.maximum(signal / max(signal.max(), 1e-300), 1e-9)
    time = times.reshape(-1, *[1] * (signal.ndim - 1))
    logarithm, weight = np.log(signal), signal**2
    for _ in range(_REFINEMENTS):
        weight = weight / weight.sum(axis=0)
        offset = time - (weight * time).sum(axis=0)
        rate: Array = -(weight * offset * logarithm).sum(axis=0) / np.maximum((weight * offset**2).sum(axis=0), 1e-30)
        weight = np.exp(np.clip(-2 * rate * offset, -50, 50))
    return rate

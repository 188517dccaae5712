"""From k-space to images."""

from collections.abc import Generator, Iterable, Iterator
from functools import partial
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BeforeValidator, Field

from aloha_mri.choices import fold_choice
from aloha_mri.data.finding import WARNING, Finding, Rule
from aloha_mri.data.kspace import KSpace
from aloha_mri.errors import InputError
from aloha_mri.gadgets.engine.gadget import Kind, Messages, ScanContext
from aloha_mri.gadgets.engine.jobs import Buffer, BufferGadget, Given, JobContext
from aloha_mri.gadgets.engine.watching import release
from aloha_mri.imaging.images import judged, make_images
from aloha_mri.imaging.pixels import MAPS, REAL, WITH_PHASE, check_size, magnitude, make_pixels
from aloha_mri.imaging.replicas import NoiseMaps
from aloha_mri.mrd import Image, Notice
from aloha_mri.mrd.messages import notices

NO_NOISE_MAP = Rule("no-noise-map", WARNING, "there is no noise map: {error}")

Content = Literal["magnitude", "phase", "complex", "coils", "kspace", "noise", "snr", "gfactor"]


def _listed(value: Any) -> Any:
    return [fold_choice(part.strip(), Content) for part in value.split(",")] if isinstance(value, str) else value


class _Unnumbered(NamedTuple):
    image: Image
    space: int


class MakeImage(BufferGadget):
    """Inverse FFT to the header's recon matrix, then root sum of squares or, for phase, adaptive combination."""

    output: Annotated[tuple[Content, ...], BeforeValidator(_listed)] = Field(
        ("magnitude",),
        min_length=1,
        max_length=8,
        description="One series each of: magnitude, phase, complex, coils (complex, uncombined), kspace (completed); "
        "and the slow maps noise (the magnitude's standard deviation), snr and gfactor.",
    )
    replicas: int = Field(32, ge=4, le=256, description="Noisy reconstructions that those maps are made from.")

    def gives(self, received: Kind) -> Kind:
        return Kind.IMAGES if REAL.issuperset(self.output) else Kind.COMPLEX_IMAGES

    def wants_phase(self) -> bool:
        return not WITH_PHASE.isdisjoint(self.output)

    def wants_replicas(self) -> bool:
        return not MAPS.keys().isdisjoint(self.output)

    def before(self, messages: Messages, scan: ScanContext) -> Messages:
        for message in messages:
            if isinstance(message, Buffer):
                yield Given(self, scan.is_watched())
            yield message

    def process(self, buffer: KSpace, job: JobContext) -> Iterable[object]:
        scan, buffer, maps = job.scan, judged(buffer), None
        check_size(buffer, scan.buffer_bytes)
        if self.wants_replicas() and job.solve:
            try:
                maps = NoiseMaps(buffer, partial(magnitude, buffer=buffer), self.replicas, partial(_filled_again, scan))
            except InputError as error:
                yield from notices(NO_NOISE_MAP.fire(error=error))
        previews = ("sampling", "zero_filled")[: 1 + bool(job.given)] if scan.previews else ()
        for index in (index for index, frame in enumerate(buffer.frames) if frame.wanted):
            pixels = make_pixels(buffer, index, self.output, maps, job.calibration.slice)
            for image in make_images(buffer, index, pixels, self.output, scan.header, previews, maps):
                yield _Unnumbered(image, buffer.space)

    def after(self, messages: Messages, scan: ScanContext) -> Messages:
        of_the_scan: dict[Finding, None] = {}
        for message in messages:
            if isinstance(message, Notice) and message.finding:
                of_the_scan[message.finding] = None
            if isinstance(message, _Unnumbered):
                image = message.image.found(*of_the_scan, told=True)
                image.meta.update({"AlohaRulesSkipped": sorted(scan.skip)} if scan.skip else {})
                family = int(image.head["measurement_uid"]), message.space, str(image.meta["AlohaContent"])
                message = scan.numbering.assign(image, family)
            yield message


def _filled_again(scan: ScanContext, replicas: Iterator[KSpace]) -> Generator[KSpace]:
    messages = scan.fill_again(replicas)
    try:
        yield from (message for message in messages if isinstance(message, KSpace))
    finally:
        release(messages)

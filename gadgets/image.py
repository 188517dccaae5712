"""From k-space to images."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
import scipy.fft
from pydantic import BeforeValidator, Field

from aloha_mri.choices import fold_choice
from aloha_mri.corrections.epi.ghost import ghost_level
from aloha_mri.data.finding import MARK, WARNING, Rule, active
from aloha_mri.data.kspace import Frame, KSpace
from aloha_mri.data.memory import check_memory
from aloha_mri.data.released import GIVEN_UP
from aloha_mri.errors import InputError
from aloha_mri.fourier import Array, resize, root_sum_of_squares, to_image
from aloha_mri.gadgets.engine.gadget import Gadget, Kind, Messages, ScanContext
from aloha_mri.gadgets.engine.replicas import filled_again
from aloha_mri.imaging import walsh
from aloha_mri.imaging.replicas import NoiseMaps
from aloha_mri.mrd import Header, Image, Notice
from aloha_mri.mrd.diffusion import Diffusion
from aloha_mri.mrd.layout import FRAME_COUNTERS, IMAGE_HEAD, Head, ImageType, new_head
from aloha_mri.mrd.messages import Meta, notices
from aloha_mri.output.scaling import window_meta
from aloha_mri.solver.encodings.echo_train import EchoTrain
from aloha_mri.solver.threads import usable_cores
from aloha_mri.version import __version__

BLACK = Rule("black-image", MARK, "the data are all zero, so the image is black")
NO_B_VALUE = Rule(
    "no-b-value", WARNING, "the header's diffusion table has no entry for this image, so it has no b-value"
)
NO_NOISE_MAP = Rule("no-noise-map", WARNING, "there is no noise map: {error}")
ESTIMATED_NOISE = Rule(
    "estimated-noise",
    WARNING,
    "the maps rest on noise that is estimated from the data; send a noise scan for better ones",
)
GHOST_LEFT = Rule(
    "ghost-uncorrected",
    MARK,
    "this is EPI, and its ghost is not corrected; use a chain with the epi gadget, and let it correct",
)
SHOTS_LEFT = Rule(
    "shots-uncorrected",
    MARK,
    "the phases of EPI's {value} shots are not corrected, so ghosts may remain; that takes the aloha chain "
    "and a 2-D scan with interleaved shots, reference lines and more than {coils} coils",
)

Content = Literal["magnitude", "phase", "complex", "coils", "kspace", "noise", "snr", "gfactor"]
_MAPS = {"noise": NoiseMaps.deviation, "snr": NoiseMaps.snr, "gfactor": NoiseMaps.g_factor}
_TYPES = {"magnitude": ImageType.MAGNITUDE, "phase": ImageType.PHASE} | dict.fromkeys(_MAPS, ImageType.MAGNITUDE)
_MOST_PREVIEW_BYTES = 1 << 28  # of k-space: a second transform of more would keep the image waiting
_COPIED = (
    *("measurement_uid", "acquisition_time_stamp", "physiology_time_stamp", "user_int", "user_float"),
    *("position", "read_dir", "phase_dir", "slice_dir", "patient_table_position"),
)


def _listed(value: Any) -> Any:
    return [fold_choice(part.strip(), Content) for part in value.split(",")] if isinstance(value, str) else value


class MakeImage(Gadget):
    """Inverse FFT to the header's recon matrix, then root sum of squares or, for phase, adaptive combination."""

    takes = (Kind.KSPACE,)

    output: Annotated[tuple[Content, ...], BeforeValidator(_listed)] = Field(
        ("magnitude",),
        min_length=1,
        max_length=8,
        description="One series each of: magnitude, phase, complex, coils (complex, uncombined), kspace (completed); "
        "and the slow maps noise (the magnitude's standard deviation), snr and gfactor.",
    )
    replicas: int = Field(32, ge=4, le=256, description="Noisy reconstructions that those maps are made from.")

    def gives(self, received: Kind) -> Kind:
        return Kind.IMAGES if set(self.output) <= set(_TYPES) else Kind.COMPLEX_IMAGES

    def wants_phase(self) -> bool:
        return bool({"phase", "complex", "coils"} & set(self.output))

    def wants_replicas(self) -> bool:
        return not _MAPS.keys().isdisjoint(self.output)

    def run(self, messages: Messages, scan: ScanContext) -> Messages:
        weights: dict[tuple[int, ...], Array] = {}  # one set a slice, or phase differences would be lost
        diffusion = Diffusion.of(scan.header)
        for message in messages:
            if isinstance(message, KSpace):
                yield from self._images(judged(message), weights, diffusion, scan)
            else:
                yield message

    def _images(
        self, buffer: KSpace, weights: dict[tuple[int, ...], Array], diffusion: Diffusion, scan: ScanContext
    ) -> Iterator[Image | Notice]:
        check_memory("an image (coils, z, y, x)", (len(buffer.data), *_padded_shape(buffer)), scan.buffer_bytes)
        check_memory("an image (coils, z, y, x)", (len(buffer.data), *buffer.recon.matrix), scan.buffer_bytes)
        acceleration = buffer.acceleration
        train = buffer.encoding if isinstance(buffer.encoding, EchoTrain) else None
        maps = None
        if self.wants_replicas():
            try:
                maps = NoiseMaps(buffer, partial(_magnitude, buffer=buffer), self.replicas, partial(filled_again, scan))
            except InputError as error:
                yield from notices(NO_NOISE_MAP.fire(error=error))
        for index, frame in enumerate(buffer.frames):
            if not frame.wanted:
                continue
            kspace = buffer.data[:, index]
            weighting = diffusion.weighting(frame.head)
            frame = frame.found(*BLACK.when(not kspace.any()), *NO_B_VALUE.when(diffusion.table and weighting is None))
            measurement = int(frame.head["measurement_uid"])
            pixels = self._pixels(kspace, buffer, weights, measurement)
            magnitude = pixels["magnitude"][0]
            ghost = ghost_level(magnitude[len(magnitude) // 2], train.copies) if train else None
            if maps:
                pixels |= {name: make(maps, index)[None] for name, make in _MAPS.items() if name in self.output}
            for content in (name for name in dict.fromkeys(self.output) if name in pixels):
                own = frame.found(*ESTIMATED_NOISE.when(maps and maps.estimated and content in _MAPS))
                meta = _meta(buffer, own, content, scan.header)
                meta |= window_meta(pixels[content], content == "phase")
                meta["AlohaAcceleration"] = f"{acceleration:.2f}"
                if train:
                    meta["AlohaGhostLevel"] = "unknown" if ghost is None else f"{ghost:.3g}"
                if weighting:
                    meta["DiffusionBValue"] = f"{weighting.b_value:g}"
                    meta["DiffusionGradientOrientation"] = [f"{part:.8f}" for part in weighting.direction]
                preview, findings = {}, active(each for each in buffer.findings + own.findings if each != GIVEN_UP)
                if scan.previews and content == "magnitude":
                    preview = _preview(buffer, index)
                image = Image(_head(buffer, frame, content), pixels[content], meta, findings=findings, **preview)
                yield scan.numbering.assign(image, (measurement, buffer.space, content))

    def _pixels(
        self, kspace: Array, buffer: KSpace, weights: dict[tuple[int, ...], Array], measurement: int
    ) -> dict[str, Array]:
        if not self.wants_phase():
            return {"magnitude": _magnitude(kspace, buffer)[None], "kspace": kspace}
        coils = np.empty((len(kspace), *buffer.recon.matrix), np.complex64)
        for coil, samples in enumerate(kspace):
            coils[coil] = _coil_image(samples, buffer)
        pixels = {"magnitude": root_sum_of_squares(coils)[None], "coils": coils, "kspace": kspace}
        if {"phase", "complex"} & set(self.output):
            place = (measurement, *buffer.location, *coils.shape)
            if place not in weights:
                weights[place] = walsh.coil_weights(coils)
            pixels["complex"] = walsh.combine(coils, weights[place])[None]
            pixels["phase"] = np.angle(pixels["complex"])
        return pixels


def _preview(buffer: KSpace, index: int) -> dict[str, Array]:
    """A frame's sampling, and its image without the solver."""
    preview = {"sampling": buffer.encoding.picture(buffer.mask, index)}
    if buffer.completed and buffer.data[:, index].nbytes <= _MOST_PREVIEW_BYTES:
        preview["zero_filled"] = _magnitude(buffer.encoding.adjoint(buffer.data, buffer.mask, index), buffer)
    return preview


def judged(buffer: KSpace) -> KSpace:
    """Marked for what the chain has left undone."""
    encoding = buffer.encoding
    if not buffer.given_up:
        buffer = buffer.found_in_frames(map(encoding.gaps_left.when, buffer.gaps))
    if not isinstance(encoding, EchoTrain):
        return buffer
    correction = buffer.meta.get("AlohaEpiCorrection", "none")
    if correction == "none":
        return buffer.noted(AlohaEpiCorrection="none").found(*GHOST_LEFT.fire())
    if correction == "aloha" and encoding.solves_shots:
        return buffer
    return buffer.found(*SHOTS_LEFT.above(encoding.shots, 1, coils=encoding.copies))


def _padded_shape(buffer: KSpace) -> list[int]:
    """The k-space size that gives the recon pixel size over the encoded field of view."""
    return [max(1, round(fov * n / kept)) for fov, n, kept in zip(buffer.fov, *buffer.recon, strict=True)]


def _coil_image(samples: Array, buffer: KSpace) -> Array:
    return resize(to_image(resize(samples, _padded_shape(buffer)), (-3, -2, -1)), buffer.recon.matrix)


def _magnitude(coils: Iterable[Array], buffer: KSpace) -> Array:
    """Root sum of squares, a coil at a time to spare a volume's memory. Centring k-space would change only phase."""
    shape = _padded_shape(buffer)
    energy = np.zeros(shape)  # in double precision, where tiny and huge data keep their squares
    axes = [axis for axis, size in enumerate(shape) if size > 1] or [0]
    threads = usable_cores() if shape[0] > 1 else 1  # the workers are through with a volume by now
    for samples in coils:
        image = scipy.fft.ifftn(resize(samples, shape), axes=axes, norm="ortho", workers=threads)
        for plane, total in zip(image, energy, strict=True):
            total += np.square(np.abs(plane), dtype=np.float64)
    return resize(scipy.fft.fftshift(np.sqrt(energy, out=energy).astype(np.float32)), buffer.recon.matrix)


def _head(buffer: KSpace, frame: Frame, content: str) -> Head:
    return new_head(
        IMAGE_HEAD,
        image_type=_TYPES.get(content, ImageType.COMPLEX),
        field_of_view=(buffer.fov if content == "kspace" else buffer.recon.fov)[::-1],
        **{name: frame.head[name] for name in _COPIED},
        **{name: frame.head["idx"][name] for name in FRAME_COUNTERS},
    )


def _meta(buffer: KSpace, frame: Frame, content: str, header: Header) -> Meta:
    meta: Meta = {
        "DataRole": "Image",
        "ImageProcessingHistory": "ALOHA" if buffer.completed else "FFT",
        "Keep_image_geometry": "1",
        "ImageRowDir": [f"{value:.8f}" for value in frame.head["read_dir"]],
        "ImageColumnDir": [f"{value:.8f}" for value in frame.head["phase_dir"]],
        "AlohaVersion": __version__,
        "AlohaContent": content,
        "AlohaSolver": "none",
        "AlohaReliable": str(buffer.reliable and frame.reliable).lower(),
        **buffer.meta,
    }
    if frame.error is not None:
        meta["AlohaErrorEstimate"] = f"{frame.error:.3g}"
    echo_times = header.numbers("sequenceParameters/TE")
    echo = int(frame.head["idx"]["contrast"]) - header.first_echo(len(echo_times))
    if 0 <= echo < len(echo_times):
        meta["EchoTime"] = str(echo_times[echo])
    if warnings := list(dict.fromkeys((*buffer.warnings, *frame.warnings))):
        meta["AlohaWarnings"] = warnings
    if rules := list(dict.fromkeys(each.rule for each in (*buffer.findings, *frame.findings) if each.rule)):
        meta["AlohaFindings"] = rules
    return meta

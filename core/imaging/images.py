"""A frame's pixels as images: with their heads, their meta and their marks."""

from collections.abc import Collection, Iterable, Iterator

from aloha_mri.corrections.epi.ghost import ghost_level
from aloha_mri.data.finding import MARK, WARNING, Rule
from aloha_mri.data.kspace import Frame, KSpace
from aloha_mri.data.released import GIVEN_UP
from aloha_mri.fourier import Array
from aloha_mri.imaging.pixels import MAPS, magnitude
from aloha_mri.imaging.replicas import NoiseMaps
from aloha_mri.mrd import Header, Image
from aloha_mri.mrd.diffusion import Diffusion
from aloha_mri.mrd.layout import FRAME_COUNTERS, IMAGE_HEAD, Head, ImageType, new_head
from aloha_mri.mrd.messages import Meta
from aloha_mri.output.scaling import window_meta
from aloha_mri.solver.encodings.echo_train import EchoTrain
from aloha_mri.version import __version__

BLACK = Rule("black-image", MARK, "the data are all zero, so the image is black")
NO_B_VALUE = Rule(
    "no-b-value", WARNING, "the header's diffusion table has no entry for this image, so it has no b-value"
)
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

_TYPES = {"magnitude": ImageType.MAGNITUDE, "phase": ImageType.PHASE} | dict.fromkeys(MAPS, ImageType.MAGNITUDE)
_MOST_PREVIEW_BYTES = 1 << 28  # of k-space: a second transform of more would keep the image waiting
_COPIED = (
    *("measurement_uid", "acquisition_time_stamp", "physiology_time_stamp", "user_int", "user_float"),
    *("position", "read_dir", "phase_dir", "slice_dir", "patient_table_position"),
)


def make_images(
    buffer: KSpace,
    index: int,
    pixels: dict[str, Array],
    contents: Iterable[str],
    header: Header,
    previews: Collection[str],
    maps: NoiseMaps | None,
) -> Iterator[Image]:
    """One frame's, from its `pixels`."""
    frame, diffusion = buffer.frames[index], Diffusion.of(header)
    weighting = diffusion.weighting(frame.head)
    frame = frame.found(
        *BLACK.when(not (pixels["magnitude"].any() or pixels["kspace"].any())),
        *NO_B_VALUE.when(diffusion.table and not weighting),
    )
    shared: Meta = {"AlohaAcceleration": f"{buffer.acceleration:.2f}"}
    if isinstance(buffer.encoding, EchoTrain):
        (planes,) = pixels["magnitude"]
        ghost = ghost_level(planes[len(planes) // 2], buffer.encoding.copies)
        shared["AlohaGhostLevel"] = "unknown" if ghost is None else f"{ghost:.3g}"
    if weighting:
        shared["DiffusionBValue"] = f"{weighting.b_value:g}"
        shared["DiffusionGradientOrientation"] = [f"{part:.8f}" for part in weighting.direction]
    for content in (name for name in dict.fromkeys(contents) if name in pixels):
        guessed = ESTIMATED_NOISE.when(maps and maps.estimated and content in MAPS)
        meta = _meta(buffer, frame, content, header) | window_meta(pixels[content], content == "phase") | shared
        preview = _preview(buffer, index, previews) if previews and content == "magnitude" else {}
        image = Image(
            _head(buffer, frame, content), pixels[content], meta, preview.get("zero_filled"), preview.get("sampling")
        )
        yield image.found(*(each for each in buffer.findings + frame.findings + guessed if each != GIVEN_UP))


def _preview(buffer: KSpace, index: int, wanted: Collection[str]) -> dict[str, Array]:
    """A frame's sampling, and its image without the solver."""
    preview = {"sampling": buffer.encoding.picture(buffer.mask, index)}
    if "zero_filled" in wanted and buffer.completed and buffer.data[:, index].nbytes <= _MOST_PREVIEW_BYTES:
        preview["zero_filled"] = magnitude(buffer.encoding.adjoint(buffer.data, buffer.mask, index), buffer)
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
        "AlohaReliable": "true",
        **buffer.meta,
    }
    if frame.error is not None:
        meta["AlohaErrorEstimate"] = f"{frame.error:.3g}"
    echo_times = header.numbers("sequenceParameters/TE")
    echo = int(frame.head["idx"]["contrast"]) - header.first_echo(len(echo_times))
    if 0 <= echo < len(echo_times):
        meta["EchoTime"] = str(echo_times[echo])
    return meta

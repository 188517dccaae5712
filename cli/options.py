"""Options and messages that several subcommands share."""

import json
import logging
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from aloha_mri.errors import NEWS, ConfigError, log, one_line

if TYPE_CHECKING:
    from aloha_mri.gadgets.engine.chain import Chain
    from aloha_mri.mrd import Header, Image, Notice
    from aloha_mri.server.settings import Settings

Output = Annotated[
    Path,
    Option("-o", "--output", help="OUT.h5, .nii, .nii.gz, .png, .npy, .cfl, .stream, .dcm, or a folder for DICOM."),
]
ChainName = Annotated[str, Option("--chain", envvar="ALOHA_MRI_CHAIN", help="The chain to run.")]
Assignments = Annotated[list[str] | None, Option("--set", help="GADGET.PARAMETER=VALUE; may be repeated.")]
SCAN_FILES = "An ISMRMRD file, an MRD stream file, a Siemens .dat, a fastMRI .h5, a BART .cfl or a .npy"
Group = Annotated[
    str | None, Option(help="If the file holds several scans: the HDF5 group, or the number of a .dat's measurement.")
]
Axes = Annotated[
    str | None,
    Option(help="The axes of a .npy or .cfl in order, such as y,x,coil. Others are z, slice, frame and echo."),
]
Trajectory = Annotated[
    Path | None, Option(help="A .npy or BART .cfl with the readouts' positions in k-space, if the scan stores none.")
]
NoiseFile = Annotated[Path | None, Option(help="A file with this scan's noise lines.")]
Config = Annotated[Path | None, Option(envvar="ALOHA_MRI_CONFIG", help="A TOML file of settings.")]
StateDir = Annotated[Path | None, Option(help="Where the server keeps scans. [default: ~/.local/state/aloha-mri]")]
Device = Annotated[
    Literal["auto", "cpu", "cuda"] | None, Option(case_sensitive=False, help="What solves. [default: auto]")
]
Workers = Annotated[int | None, Option(min=1, help="Worker processes. [default: one a GPU, or one a core up to 8]")]
Scheduler = Annotated[str | None, Option(help="Solve on the Dask cluster with this scheduler.")]
Key = Annotated[Path | None, Option(envvar="ALOHA_MRI_KEY", help="Your CURVE .key_secret file.")]
ServerKey = Annotated[Path | None, Option(envvar="ALOHA_MRI_SERVER_KEY", help="The server's CURVE .key file.")]


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def show_news() -> None:
    """For a command that solves and shows no log. Each worker may bring the same news."""

    class News(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.levelno == NEWS and (text := record.getMessage()) not in told:
                told.add(text)
                say(f"note: {text}")

    told: set[str] = set()
    log.addHandler(News())
    log.setLevel(NEWS)


def tell(notice: "Notice") -> None:
    say(f"{'warning' if notice.level == 'warning' else 'note'}: {one_line(notice.text)}")


def parameters(assignments: list[str] | None) -> dict[str, Any]:
    values = {}
    for assignment in assignments or ():
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise ConfigError(f"--set {assignment} has no value; write it like --set image.output=phase")
        values[name] = _value(text)
    return values


def _value(text: str) -> Any:
    for candidate in (text, f"[{text}]"):  # 7,7 is a list
        try:
            return json.loads(candidate)
        except ValueError:
            continue
    return text


def local_chain(name: str, assignments: list[str] | None, settings: "Settings") -> "Chain":
    """With no server in between, a chain may also be a file."""
    from aloha_mri.gadgets.engine.library import Library

    library = Library(settings.chain_dir)
    return library.chain(library.add(Path(name)) if name.endswith(".toml") else name, parameters(assignments))


def check_fits(chain: "Chain", output: Path) -> None:
    from aloha_mri.gadgets import Kind
    from aloha_mri.output import is_dicom

    if chain.gives == Kind.COMPLEX_IMAGES and is_dicom(output):
        raise ConfigError("DICOM cannot hold complex images; set image.output=magnitude,phase or write .h5 or .nii")


def images_of(results: Iterable["Image | Notice"]) -> list["Image"]:
    from aloha_mri.mrd import Image

    images = []
    for result in results:
        if isinstance(result, Image):
            images.append(result)
        else:
            tell(result)
    return images


def save(
    output: Path, images: list["Image"], header: "Header", scan_id: str | None = None, on_server: bool = False
) -> None:
    from aloha_mri.mrd.messages import latest
    from aloha_mri.output import write_images
    from aloha_mri.output.marking import worst_error

    if not images:
        say(f"there are no images, so {output} was not written")
        return
    for warning in write_images(output, images, header, scan_id):
        say(f"warning: {warning}")
    images = latest(images)
    doubtful = sum(not image.reliable for image in images)
    marked = f", {doubtful} marked UNRELIABLE" if doubtful else ""
    origin = f" (scan {scan_id})" if on_server else ""
    several, worst = len(images) > 1, worst_error(images)
    error = "" if worst is None else f" Estimated error {'up to ' * several}{worst:.3g}."
    say(f"wrote {len(images)} image{'s' * several} to {output}{marked}{origin}.{error} For research, not diagnosis.")

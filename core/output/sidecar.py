"""The JSON file beside a format that has no room for marks and warnings."""

import json
from collections.abc import Sequence
from pathlib import Path

from aloha_mri.atomic import replacing
from aloha_mri.mrd import Image
from aloha_mri.output import split_ending
from aloha_mri.output.marking import RESEARCH_ONLY, worst_error

FORMAT_VERSION = 1


def beside(path: Path, ending: str) -> Path:
    return path.with_name(split_ending(path)[0] + ending)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text)


def write_facts(path: Path, images: Sequence[Image], /, **more: object) -> None:
    facts = {
        "version": FORMAT_VERSION,
        "reliable": all(image.reliable for image in images),
        "warnings": list(dict.fromkeys(warning for image in images for warning in image.warnings)),
        "findings": list(dict.fromkeys(rule for image in images for rule in image.rules)),
        "unreliable": [image.counters for image in images if not image.reliable],
        "error_estimate": worst_error(images),
        "error_estimates": [image.error_estimate for image in images],
        "notice": RESEARCH_ONLY,
        "meta": images[0].meta,
    }
    write_text(path, json.dumps(facts | more, indent=2))

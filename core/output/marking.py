"""The words that every output carries."""

from collections.abc import Iterable

from aloha_mri.mrd import Image

RESEARCH_ONLY = "For research, not diagnosis."
UNRELIABLE = "UNRELIABLE"


def comment(image: Image) -> str:
    mark = "" if image.reliable else f"{UNRELIABLE}: {'; '.join(image.warnings)}. "
    error = "" if image.error_estimate is None else f"Estimated error {image.error_estimate:.3g}. "
    return f"{mark}{error}{RESEARCH_ONLY}"


def worst_error(images: Iterable[Image]) -> float | None:
    return max((image.error_estimate for image in images if image.error_estimate is not None), default=None)


def skipped_rules(images: Iterable[Image]) -> set[str]:
    """Those that their chain had off. A writer may run long after it, or on another machine."""
    listed = (image.meta.get("AlohaRulesSkipped", []) for image in images)
    return {rule for each in listed for rule in ([each] if isinstance(each, str) else each)}

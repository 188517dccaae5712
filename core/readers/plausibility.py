"""Whether an array is centred k-space, along the axes that it is taken to have.

Other axes give a plausible but wrong image, so each of `QUESTIONS` looks for one common mix-up.
"""

from collections.abc import Callable

from aloha_mri.data.finding import WARNING, Findings, Rule
from aloha_mri.errors import InputError
from aloha_mri.readers.array_statistics import ArrayStatistics

# An echo's power is at least `contrast` times that of outer k-space. `share` is of an axis.
NO_ECHO = Rule("array-no-echo", WARNING, "the array has no echo, so it may hold images, not k-space", contrast=8)
OFF_CENTRE = Rule(
    "array-off-centre",
    WARNING,
    "the echo is far from the middle of the array; pad k-space with zeros until it is centred",
    share=1 / 8,
)
BLANK_IMAGES = Rule(
    "array-blank-images", WARNING, "{value} of the array's slices, frames or echoes are all zero, and give no image"
)

# These only decide refusals.
_WEAK_ECHO = 3  # along a few partitions; slices differ by less
_STRONG_ECHO = 50  # coils and frames never differ by this much
_AT_EDGE = 0.45  # a share of the axis
_MOST_COILS = 128
_ALIKE, _NEARLY_SAME = 0.5, 0.9  # correlations of one frame, or coil, with the next

Question = tuple[str, list[str]] | None  # what to ask, and the axes if the answer is yes


def check(found: ArrayStatistics) -> None:
    array, stored = found.array, found.array.stored
    if not found.lines:
        raise InputError(f"{stored.path} holds only zeros; check the program that wrote it")
    for question in QUESTIONS if array.guessed and len(stored.shape) > 2 else ():
        if asked := question(found):
            raise InputError(
                f"{stored.path} has the shape {stored.shape}: {asked[0]} If so, pass --axes {','.join(asked[1])}; "
                f"if it is in the usual order, --axes {','.join(array.names)}"
            )
    if _echo_offset(found) > _AT_EDGE:
        raise InputError(f"{stored.path} has its echo at the edge of k-space; centre it with fftshift")


def oddities(found: ArrayStatistics) -> Findings:
    """Of an array that is reconstructed all the same."""
    return (
        *NO_ECHO.below(max(found.contrast(axis) for axis in "yx"), NO_ECHO.contrast),
        *OFF_CENTRE.above(_echo_offset(found), OFF_CENTRE.share),
        *BLANK_IMAGES.above(found.blank_images, 0),
    )


def _echo_offset(found: ArrayStatistics) -> float:
    """From the middle of the plane, as a share of an axis. 0 with no echo."""
    return max((found.off_centre(axis) for axis in "yx" if found.contrast(axis) > NO_ECHO.contrast), default=0)


def coils_last(found: ArrayStatistics) -> Question:
    names = found.array.names
    if not _holds_coils(found, names[-1]):
        return None
    if names[0] == "x":  # BART counts from the fastest axis
        return "are the coils last?", ["x", "y", "coil"]
    if len(names) == 3:
        return "are the coils last?", ["y", "x", "coil"]
    if not _has_echo(found, names[0]):
        return "are the coils last?", ["slice", "y", "x", "coil"]
    return "are the coils last?", ["z", "y", "x", "coil"] if _has_echo(found, "y") else ["y", "x", "frame", "coil"]


def coils_first(found: ArrayStatistics) -> Question:
    if found.array.names == ("x", "y", "z") and _holds_coils(found, "x"):
        return "are the coils first?", ["coil", "y", "x"]
    return None


def slices_taken_for_partitions(found: ArrayStatistics) -> Question:
    names = found.array.names
    if "z" in names and _has_echo(found, "y") and not _has_echo(found, "z", _WEAK_ECHO):
        return "is the third axis slices, not kz?", ["slice" if name == "z" else name for name in names]
    return None


def partitions_taken_for_coils_or_frames(found: ArrayStatistics) -> Question:
    names = found.array.names
    for axis in () if found.array.stored.labelled else names[:-2]:
        if _has_echo(found, axis):
            return "is this a 3-D scan?", ["z" if name == axis else name for name in names]
    return None


def images_taken_for_coils(found: ArrayStatistics) -> Question:
    """Coils share their sampling, and differ from each other more than frames do."""
    array = found.array
    if array.stored.labelled or not _has_echo(found, "y"):
        return None
    others = ["coil", "y", "x"][-len(array.names) + 1 :]
    if found.coils_differ:
        return "is the first axis frames, not coils?", ["frame", *others]
    coils, frames = found.alike["coil"], found.alike["frame"]
    if frames < _ALIKE or frames < coils or (array.sizes["frame"] == 1 and coils > _NEARLY_SAME):
        return "is the first axis slices, not coils?", ["slice", *others]
    return None


QUESTIONS: tuple[Callable[[ArrayStatistics], Question], ...] = (
    coils_last,
    coils_first,
    slices_taken_for_partitions,
    partitions_taken_for_coils_or_frames,
    images_taken_for_coils,
)


def _has_echo(found: ArrayStatistics, axis: str, contrast: float | None = None) -> bool:
    """Coils differ in power too, so an axis that is short enough to hold them must peak near its middle."""
    is_long = found.array.sizes[axis] > _MOST_COILS
    least = contrast or (NO_ECHO.contrast if axis in ("z", "y", "x") else _STRONG_ECHO)
    return (
        axis in found.power and found.contrast(axis) > least and (is_long or found.off_centre(axis) <= OFF_CENTRE.share)
    )


def _holds_coils(found: ArrayStatistics, axis: str) -> bool:
    """Whether an axis that is taken as k-space is too short for that, or lacks the echo that two others have."""
    names, sizes = found.array.names, found.array.sizes
    if axis not in ("z", "y", "x") or sizes[axis] > _MOST_COILS:
        return False
    others = [name for name in names if name != axis]
    if axis != "z" and (sizes[axis] == 1 or sizes[axis] < min(sizes[others[0]], sizes[others[-1]])):
        return True
    return not _has_echo(found, axis) and sum(_has_echo(found, name) for name in others) >= 2

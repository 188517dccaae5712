"""How a buffer's samples were measured. The kinds are in `aloha_mri.solver.encodings`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, ClassVar, Self

from aloha_mri.data.finding import Findings, Rule
from aloha_mri.fourier import Array

if TYPE_CHECKING:
    from aloha_mri.solver.backend import Tensor
    from aloha_mri.solver.completion import Completion
    from aloha_mri.solver.options import Options
    from aloha_mri.solver.planning import Plan

Box = tuple[slice, ...]  # (kz, ky, kx): what the acquisition covers
Noise = Callable[[tuple[int, ...]], Array]  # draws some, of shape (coil, ...)


class Encoding(ABC):
    """What a buffer's `data`, (coil, frame, kz, ky, kx), and its `mask`, (frame, kz, ky, kx), do not say.

    A plan and its jobs carry the part of it that concerns them, and irls picks their data term by its kind.
    """

    plain: ClassVar[str]  # what the adjoint alone does to the samples, such as "zero-filled"
    gaps_left: ClassVar[Rule]  # marks an image that was made so, from a frame with gaps

    # The measurement

    @abstractmethod
    def adjoint(self, data: Array, mask: Array, frame: int) -> Iterable[Array]:
        """Each coil's (kz, ky, kx) of one frame, from its measured samples alone."""

    def is_adjoint(self, data: Array) -> bool:
        """False if the encoding holds samples of its own, and `data` were changed without them."""
        return True

    def mixed(self, matrix: Array) -> Self:
        """For other channels, by a (new, old) matrix."""
        return self

    @abstractmethod
    def with_noise(self, data: Array, mask: Array, noise: Noise) -> tuple[Array, Self]:
        """New data and their encoding, with noise added to each measured sample."""

    @abstractmethod
    def rim_covariance(self, data: Array, mask: Array, extent: Box) -> Array | None:
        """(coil, coil) of the samples that are mostly noise. None if there are too few."""

    # The sampling

    @abstractmethod
    def acceleration(self, mask: Array, extent: Box) -> float: ...

    @abstractmethod
    def has_gaps(self, mask: Array, extent: Box) -> bool:
        """Of one frame's (kz, ky, kx) mask."""

    @abstractmethod
    def picture(self, mask: Array, frame: int) -> Array:
        """Of a frame's sampling, as a 2-D mask."""

    # Completing a buffer

    def always_solved(self, options: "Options") -> bool:
        """Whether the solver improves on the adjoint even where that leaves no gap."""
        return False

    @abstractmethod
    def plans(self, data: Array, mask: Array, extent: Box, reference: Array | None, options: "Options") -> list["Plan"]:
        """One for each part that is completed by itself, with its sampling checked. Each fills a view of `data`."""

    @abstractmethod
    def unsolved(self, error: Exception, gaps: Sequence[bool]) -> list[Findings]:
        """What to say of each frame if there can be no plan. `gaps` says which of them have some."""

    def joined(self, data: Array, plans: Sequence["Plan"], completions: Sequence["Completion"]) -> "Completion":
        """The buffer's completion, once each plan has filled its view of `data`. It may change `data` in place."""
        (only,) = completions
        return only

    def skipped_partitions(self, mask: Array, extent: Box) -> Array | None:
        """(kz,): those that the plans leave empty, if there are any. They are then filled as in a Cartesian volume."""
        return None

    # A plan and its jobs

    @abstractmethod
    def window(self, kspace: "Tensor", mask: Array, frames: slice, scale: float) -> tuple["Tensor", Self]:
        """Some frames of a plan as a job's k-space, over `scale`, and as its encoding."""

    def leaves_calibration(self, sampled: Array, centre: tuple[int, int]) -> bool:
        """Whether a problem with this (y, x) mask leaves a calibration that another like it can reuse."""
        return False

    @property
    def phase_groups(self) -> int:
        """How many sets of samples have a smooth phase of their own, which the solver is to find. 0 for none."""
        return 0

    @property
    def batch_key(self) -> Hashable:
        """Jobs can be one batch only if theirs are equal."""
        return None

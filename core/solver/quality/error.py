"""An image's expected error, and the limits beyond which the image is marked."""

from typing import NamedTuple

# Of the error that noise does not explain.
LIMIT = 0.03
FOLDING_LIMIT = 0.0015  # for regular sampling that the coils can hardly unfold, whose error looks like anatomy
SERIES_LIMIT = 0.05  # for frames that are sampled differently, whose estimate is rougher

_NOISE_MARGIN = 0.05  # of the noise's part, which chance adds to the rest


class ErrorEstimate(NamedTuple):
    """The expected sum(|filled - full|^2) / sum(|full|^2) over coil k-space. `full` is a full scan, with its noise."""

    total: float
    noise: float = 0.0  # the part of it that is the noise of the samples that were not measured
    limit: float = LIMIT

    @property
    def objections(self) -> tuple[str, ...]:
        """Their text has no figure of this image's, so that a scan's many images give one warning."""
        if self.total - (1 + _NOISE_MARGIN) * self.noise <= self.limit:
            return ()
        return (
            f"The estimated error, beyond what noise explains, is over {self.limit:g}, so the image may be wrong;"
            " sample more.",
        )

"""An image's expected error, and the limits beyond which the image is marked."""

from typing import NamedTuple

from aloha_mri.data.finding import MARK, Findings, Rule

# The sentence has no figure of one image's, so that a scan's many images give one warning.
HIGH_ERROR = Rule(
    "high-error",
    MARK,
    "The estimated error, beyond what noise explains, is over {threshold:g}, so the image may be wrong; sample more.",
    limit=0.03,
    folding_limit=0.0015,  # for regular sampling that the coils can hardly unfold, whose error looks like anatomy
    series_limit=0.05,  # for frames that are sampled differently, whose estimate is rougher
    noise_margin=0.05,  # of the noise's part, which chance adds to the rest
)


class ErrorEstimate(NamedTuple):
    """The expected sum(|filled - full|^2) / sum(|full|^2) over coil k-space. `full` is a full scan, with its noise."""

    total: float
    noise: float = 0.0  # the part of it that is the noise of the samples that were not measured
    limit: float = HIGH_ERROR.limit

    @property
    def findings(self) -> Findings:
        unexplained = self.total - (1 + HIGH_ERROR.noise_margin) * self.noise
        return HIGH_ERROR.when(not unexplained <= self.limit, unexplained, self.limit)  # NaN is too high as well

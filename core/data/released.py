"""What plug-ins could read and pass on a `KSpace` before it had an encoding and findings."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, cast

from aloha_mri.data.encoding import Encoding
from aloha_mri.data.finding import CHOICE, Finding, Findings, unnamed
from aloha_mri.solver.encodings.cartesian import Cartesian
from aloha_mri.solver.encodings.echo_train import EchoTrain
from aloha_mri.solver.encodings.noncartesian import NonCartesian

if TYPE_CHECKING:
    from aloha_mri.data.kspace import KSpace

NOT_GIVEN: Any = object()  # None takes samples or trains away
GIVEN_UP = Finding("", CHOICE, "the gaps stay, and their frames already say why")


class ReleasedKSpace:
    encoding: Encoding
    findings: Findings

    @property
    def samples(self) -> NonCartesian | None:
        return self.encoding if isinstance(self.encoding, NonCartesian) else None

    @property
    def trains(self) -> EchoTrain | None:
        return self.encoding if isinstance(self.encoding, EchoTrain) else None

    @property
    def given_up(self) -> bool:
        return GIVEN_UP in self.findings

    def doubted(self, objections: Iterable[Sequence[str]]) -> "KSpace":
        """Mark each frame that has objections."""
        return cast("KSpace", self).found_in_frames(unnamed(said, reliable=not said) for said in objections)

    def zero_filled(self, warning: str) -> "KSpace":
        """The buffer with its gaps given up. The frames that have some are marked, and carry the warning."""
        return self.doubted([warning] * gaps for gaps in cast("KSpace", self).gaps).found(GIVEN_UP)

    def _set_released(self, given_up: bool | None, trains: EchoTrain | None, samples: NonCartesian | None) -> None:
        """Each overrules the fields, which `dataclasses.replace` passes beside it."""
        for given, held in ((trains, self.trains), (samples, self.samples)):
            if given is not NOT_GIVEN and (given or held is self.encoding):
                vars(self)["encoding"] = given or Cartesian()
        if given_up is not None:
            vars(self)["findings"] = (*(each for each in self.findings if each != GIVEN_UP), *[GIVEN_UP] * given_up)

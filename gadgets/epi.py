"""EPI's linear ghost correction, and the choice of what follows it."""

from collections.abc import Iterable
from typing import Literal

from pydantic import Field

from aloha_mri.corrections.epi.correction import corrected, with_phase_groups
from aloha_mri.corrections.epi.navigators import FirstPairs, Navigators
from aloha_mri.data.kspace import KSpace
from aloha_mri.gadgets.engine.gadget import Messages, ScanContext
from aloha_mri.gadgets.engine.jobs import Buffer, BufferGadget, Given, JobContext
from aloha_mri.solver.encodings.echo_train import EchoTrain


class Epi(BufferGadget):
    """Removes EPI's ghost. Other scans pass unchanged."""

    correction: Literal["none", "linear", "aloha"] = Field(
        "aloha", description="linear: a constant and a slope. aloha: that, and then the aloha gadget on each polarity."
    )

    def before(self, messages: Messages, scan: ScanContext) -> Messages:
        navigators = FirstPairs()
        for message in messages:
            if isinstance(message, Navigators):
                navigators.add(message.readouts)
                continue
            if isinstance(message, Buffer):
                yield Given(self, navigators.of(message.location))
            yield message

    def process(self, buffer: KSpace, job: JobContext) -> Iterable[object]:
        if isinstance(buffer.encoding, EchoTrain) and self.correction != "none":
            buffer = with_phase_groups(corrected(buffer, job.given or [], job.calibration), self.correction == "aloha")
        yield buffer

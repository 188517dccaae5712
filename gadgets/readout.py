"""Leaves each readout only its valid samples, and makes those along kx run forward."""

from contextlib import suppress
from dataclasses import replace

from aloha_mri.corrections.epi.navigators import Navigators
from aloha_mri.corrections.readout import ReadoutCorrection
from aloha_mri.data.readouts import Readouts
from aloha_mri.errors import InputError
from aloha_mri.gadgets.engine.gadget import Gadget, Kind, Messages, ScanContext
from aloha_mri.mrd.messages import notices


class Readout(Gadget):
    """Removes discarded samples, reflects reversed readouts, and regrids those that EPI took on its ramps."""

    takes = (Kind.READOUTS,)

    def run(self, messages: Messages, scan: ScanContext) -> Messages:
        """Here it works on the heads. The same is done to the samples when a worker loads them."""
        correction = ReadoutCorrection.of(scan.header)
        of_navigators = replace(correction, of_navigators=True)
        for message in scan.in_blocks(messages):
            if isinstance(message, Navigators):
                for at, line in enumerate(message.readouts.lines()):
                    with suppress(InputError):  # an image can do without it
                        lines = [of_navigators(line)]
                        yield Navigators(message.readouts[at : at + 1].prepared(of_navigators, lines))
            elif not isinstance(message, Readouts):
                yield message
            elif correction.changes(message.heads):
                changed, findings = zip(*map(correction.with_findings, message.lines()), strict=True)
                yield from notices(dict.fromkeys(finding for own in findings for finding in own))
                yield message.prepared(correction, changed)
            else:
                yield message.prepared(correction)

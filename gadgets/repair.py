"""Finds damaged samples, and has them filled like missing ones."""

from pydantic import Field

from aloha_mri.corrections.repair import ChannelWeights, repair
from aloha_mri.data.kspace import KSpace
from aloha_mri.gadgets.engine.gadget import Ability, Gadget, Kind, Messages, ScanContext


class Repair(Gadget):
    """Finds spikes, lines that contradict the rest, and dead or noisy channels. Non-Cartesian scans pass unchanged."""

    takes = (Kind.KSPACE,)
    abilities = Ability.ANY_WIDTH

    enabled: bool = Field(True, description="Off keeps every sample as it was measured, and looks for no damage.")

    def keeps_damage(self) -> bool:
        return not self.enabled

    def run(self, messages: Messages, scan: ScanContext) -> Messages:
        weights: dict[tuple[int, ...], ChannelWeights] = {}
        for message in messages:
            if self.enabled and isinstance(message, KSpace):
                key = *message.location, len(message.data)
                message, weights[key] = repair(message, weights.get(key, {}), scan.fills_gaps, scan.in_place)
            yield message

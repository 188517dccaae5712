"""Noise prewhitening."""

from collections.abc import Iterable
from functools import cache

from pydantic import Field

from aloha_mri.corrections.noise import LATE_NOISE, NoiseSums, find_whitener, measured, whitened
from aloha_mri.data.kspace import KSpace
from aloha_mri.data.readouts import Readouts, is_imaging
from aloha_mri.errors import StorageError
from aloha_mri.gadgets.engine.gadget import Ability, Messages, ScanContext
from aloha_mri.gadgets.engine.jobs import Buffer, BufferGadget, Given, JobContext
from aloha_mri.mrd import Notice
from aloha_mri.mrd.messages import notices


class Noise(BufferGadget):
    """Whitens the coils with the scan's noise lines, or with the earlier noise scan that its header names."""

    abilities = Ability.ANY_WIDTH

    whiten: bool = Field(True, description="Off leaves the data as they are; the noise is still stored.")

    def before(self, messages: Messages, scan: ScanContext) -> Messages:
        header, store, noise, had_buffer = scan.header, scan.noise_store, NoiseSums(), False
        new: list[Readouts] = []
        named = cache(lambda: store.load(header.noise_dependency) if store and header.noise_dependency else None)
        for message in scan.in_blocks(messages):
            if isinstance(message, Readouts) and not is_imaging(message):
                new.append(message)
                yield from notices(LATE_NOISE.when(had_buffer))
                continue
            if isinstance(message, Buffer) and self.whiten:
                noise, new, had_buffer = scan.on_a_worker(measured, noise, new) if new else noise, [], True
                yield Given(self, (noise.record(header) or named(), noise.correlation))
            yield message
        if store and (measurement := header.text("measurementInformation/measurementID")):
            record = (scan.on_a_worker(measured, noise, new) if new else noise).record(header)
            try:
                if record:
                    store.save(measurement, record)
            except StorageError:
                yield Notice("the noise could not be stored for later scans; check the server's disk")

    def process(self, buffer: KSpace, job: JobContext) -> Iterable[object]:
        if job.given is None:
            return [buffer]
        (record, correlation), header, coils = job.given, job.scan.header, len(buffer.data)
        # Settled by the first buffer, so that all images of a scan share one scale.
        whitener, findings = job.calibration.scan.settle(
            ("whitening", coils), lambda: find_whitener(record, coils, header)
        )
        return [*notices(findings), whitened(buffer, whitener, correlation, header, job.scan.in_place)]

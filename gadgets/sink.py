"""The end of every chain. Whoever runs the chain fills the folder, so that it never holds the chain up."""

from dataclasses import replace
from pathlib import Path
from typing import Literal

from pydantic import Field

from aloha_mri.gadgets.engine.gadget import Ability, Gadget, Kind, Messages, ScanContext
from aloha_mri.mrd import Image, Notice
from aloha_mri.mrd.messages import notices
from aloha_mri.output.geometry import check_placement
from aloha_mri.output.marking import comment
from aloha_mri.output.scaling import fits_dicom


class Sink(Gadget):
    """Gives images and their warnings to the client, and optionally to a folder and to subscribers."""

    takes = (Kind.IMAGES, Kind.COMPLEX_IMAGES)
    abilities = Ability.ENDS_A_CHAIN
    private = ("folder",)

    folder: Path | None = Field(None, description="Also write each image, as FOLDER/SCAN-ID/SERIES-INDEX.FORMAT.")
    format: Literal["h5", "dcm", "nii.gz", "png"] = Field("h5", description="The format of those files.")
    publish: bool = Field(True, description="Also send images to subscribers, if the server has a publish address.")

    def run(self, messages: Messages, scan: ScanContext) -> Messages:
        for message in messages:
            if not isinstance(message, Image):
                yield message
                continue
            image = replace(message, meta=message.meta | {"ImageComments": comment(message)})
            behind = {finding.text: finding for finding in image.findings}
            yield from (Notice(text, finding=behind.get(text)) for text in image.warnings)
            yield image
            if self.publish and scan.publish:
                scan.publish(image)
            if self.folder and self.format in ("dcm", "nii.gz"):
                yield from notices(check_placement([image], scan.header))
            if self.folder and self.format == "dcm" and not fits_dicom(image):
                yield Notice("complex images have no DICOM form, so the sink's folder lacks them; use sink.format h5")

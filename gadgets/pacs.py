"""Names a PACS. Whoever runs the chain delivers to it, so that it never holds the chain up."""

from pydantic import Field

from aloha_mri.gadgets.engine.gadget import Gadget, Kind, Messages, ScanContext
from aloha_mri.mrd import Image, Notice
from aloha_mri.mrd.messages import notices
from aloha_mri.output.geometry import check_placement
from aloha_mri.output.scaling import fits_dicom

_AE_TITLE = r"^[ -\[\]-~]{0,15}[!-\[\]-~]$"


class Pacs(Gadget):
    """Has the chain's final images stored by C-STORE. A server keeps trying until the PACS has them all."""

    takes = (Kind.IMAGES,)
    private = ("host", "port", "called_ae", "calling_ae", "timeout")

    host: str = Field(description="The PACS.")
    port: int = Field(104, ge=1, le=65535, description="Its port.")
    called_ae: str = Field("ANY-SCP", pattern=_AE_TITLE, description="Its AE title.")
    calling_ae: str = Field("ALOHA-MRI", pattern=_AE_TITLE, description="Ours.")
    timeout: float = Field(10, gt=0, description="Seconds to wait for it.")

    def run(self, messages: Messages, scan: ScanContext) -> Messages:
        for message in messages:
            yield message
            if isinstance(message, Image):
                yield from notices(check_placement([message], scan.header))
                if not fits_dicom(message):
                    yield Notice("DICOM holds only combined real images, as floats or 16 bits; the PACS lacks the rest")

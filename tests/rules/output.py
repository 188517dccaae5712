"""Images for each guess that a writer, or a gadget after the image, makes."""

import numpy as np
from pydicom import Dataset

from aloha_mri.gadgets import ScanContext
from aloha_mri.gadgets.relaxation import Relaxation
from aloha_mri.mrd import Image, Notice
from aloha_mri.mrd.layout import IMAGE_HEAD, new_head
from aloha_mri.output import dicom_tags, geometry, nifti, scaling, sequence
from support.scans import header_with, scan

HEADER = scan((8, 8), 1).header
SIEMENS = header_with(HEADER, {"acquisitionSystemInformation/systemVendor": "Siemens", "sequenceParameters/TI": 300})


def image(level=1, **fields):
    head = new_head(IMAGE_HEAD, **{"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0)} | fields)
    return Image(head, np.full((1, 1, 2, 2), level, "f4"), {"AlohaContent": "magnitude"})


def placed(*images, header=HEADER):
    return geometry.check_placement(images, header)


def after_the_first(level):
    scales = scaling.StreamScales()
    scales.apply(image())
    return scales.apply(image(level)).findings


def mapped(*echoes):
    messages = (image(contrast=echo) for echo in echoes)
    results = Relaxation(echo_times=(10, 20, 30)).run(messages, ScanContext(HEADER))
    return [result.finding for result in results if isinstance(result, Notice)]


def idle_inversion_time():
    sequence.inversion_ms(image(), SIEMENS)
    return []


def no_trigger():
    sequence.trigger_ms(image(physiology_time_stamp=(10**6, 0, 0)), HEADER)
    return []


def other_clock():
    header = header_with(HEADER, {"studyInformation/studyTime": "12:00:00"})
    dicom_tags.describe_times(Dataset(), image(acquisition_time_stamp=1), header)
    return []


CASES = {
    "no-orientation": lambda: placed(image(read_dir=(0, 0, 0))),
    "slices-share-position": lambda: placed(image(), image(slice=1)),
    "table-from-readouts": lambda: placed(image(patient_table_position=(0, 0, 100))),
    "table-moved": lambda: placed(image(), image(patient_table_position=(0, 0, 100)), header=SIEMENS),
    "slices-move": lambda: nifti.check_movement([[image(), image(repetition=1, position=(0, 0, 1))]], HEADER, "a.nii"),
    "idle-inversion-time": idle_inversion_time,
    "no-trigger": no_trigger,
    "stamps-on-other-clock": other_clock,
    "integers-clipped": lambda: after_the_first(10),
    "integers-black": lambda: after_the_first(1e-9),
    "map-late-echoes": lambda: mapped(0, 1, 2, 1),
    "map-fewer-echoes": lambda: mapped(0, 1),
    "map-one-echo": lambda: mapped(0),
}

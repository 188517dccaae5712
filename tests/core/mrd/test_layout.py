import ismrmrd
from ismrmrd import hdf5

from aloha_mri.mrd import files, layout
from aloha_mri.mrd.layout import Flag, ImageType


def test_the_layouts_are_those_of_the_ismrmrd_package():
    assert hdf5.acquisition_header_dtype == layout.ACQUISITION_HEAD
    assert hdf5.image_header_dtype == layout.IMAGE_HEAD
    assert hdf5.waveform_header_dtype == layout.WAVEFORM_HEAD
    assert (hdf5.acquisition_dtype, hdf5.waveform_dtype) == (files.ACQUISITION_ROW, files.WAVEFORM_ROW)


def test_so_are_the_flags():
    names = {
        "NOISE": "IS_NOISE_MEASUREMENT",
        "CALIBRATION": "IS_PARALLEL_CALIBRATION",
        "CALIBRATION_AND_IMAGING": "IS_PARALLEL_CALIBRATION_AND_IMAGING",
        "REVERSE": "IS_REVERSE",
        "NAVIGATOR": "IS_NAVIGATION_DATA",
        "PHASE_CORRECTION": "IS_PHASECORR_DATA",
        "HP_FEEDBACK": "IS_HPFEEDBACK_DATA",
        "DUMMY": "IS_DUMMYSCAN_DATA",
        "RT_FEEDBACK": "IS_RTFEEDBACK_DATA",
        "SURFACE_COIL_CORRECTION": "IS_SURFACECOILCORRECTIONSCAN_DATA",
        "ZFP": "COMPRESSION1",
        "NHLBI": "COMPRESSION2",
    }
    for flag in set(Flag) - {Flag.PHASE_STABILISATION, Flag.PHASE_STABILISATION_REFERENCE}:  # the package lacks those
        assert flag == getattr(ismrmrd, f"ACQ_{names.get(flag.name, flag.name)}")
    assert all(kind == getattr(ismrmrd, f"IMTYPE_{kind.name}") for kind in ImageType)

"""Small scans, ways to spoil them, and a chain run on a list."""

from dataclasses import dataclass, replace
from functools import cache
from xml.etree import ElementTree

import ismrmrd
import numpy as np

from aloha_mri.fourier import root_sum_of_squares, to_image
from aloha_mri.gadgets import ScanContext
from aloha_mri.gadgets.engine.library import Library
from aloha_mri.mrd import Image, Notice, parse_header
from aloha_mri.mrd.files import write_scan
from aloha_mri.mrd.layout import ACQUISITION_HEAD, changed
from aloha_mri.mrd.messages import flag_bits
from aloha_mri.simulate.masks import random_lines
from aloha_mri.simulate.scan import Simulation
from aloha_mri.simulate.sources import from_phantom

COUNTERS = ACQUISITION_HEAD["idx"].names
LINE, PARTITION = COUNTERS[:2]


@cache
def phantom(shape=(48, 40), coils=4, slices=1, frames=1, partitions=1):
    return from_phantom(shape, coils, slices, frames, partitions)


def scan(shape=(48, 40), coils=4, slices=1, frames=1, partitions=1, acceleration=1, mask=None, **more):
    if mask is None:
        mask = random_lines(shape[0], acceleration)[:, 0]
    return Simulation(phantom(shape, coils, slices, frames, partitions), mask, **more)


def picture(kspace):
    """The reference image of (coil, ky, kx) or (coil, kz, ky, kx)."""
    return root_sum_of_squares(to_image(kspace, tuple(range(1, kspace.ndim))))


def truth(simulation, index=0, frame=0):
    return picture(simulation.kspace[index, :, frame]).squeeze()


def edit(line, data=None, add=(), **fields):
    """A readout with other data, header fields or counters, and the flags in `add`."""
    head = changed(line.head)
    for name, value in fields.items():
        (head["idx"] if name in COUNTERS else head)[name] = value
    head["flags"] = int(head["flags"]) | flag_bits(*add)
    data = line.data if data is None else np.asarray(data, np.complex64)
    head["active_channels"], head["number_of_samples"] = data.shape
    return replace(line, head=head, data=data)


def traced(line, ky, kz=None, step=(1, 1, 1), kx=None):
    """A readout with a stored trajectory. `step` is the (x, y, z) spacing of its grid, in the writer's unit."""
    kx = np.arange(line.data.shape[1]) - int(line.head["center_sample"]) if kx is None else kx
    columns = np.broadcast_arrays(*(k * size for k, size in zip((kx, ky, kz), step, strict=True) if k is not None))
    return replace(edit(line, trajectory_dimensions=len(columns)), trajectory=np.stack(columns, axis=1).astype("f4"))


def noise_lines(like, covariance_root, count=16, seed=0, **fields):
    rng, shape = np.random.default_rng(seed), (len(covariance_root), 128)
    draws = ((rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2) for _ in range(count))
    return [edit(like, covariance_root @ draw, flags=1 << 18, **fields) for draw in draws]


def header_with(header, changes):
    """A header with text set at each path (made if missing), or with the element removed for None."""
    root = parse_header(header.xml).root
    for path, value in changes.items():
        parent = element = root
        for name in path.split("/"):
            parent, found = element, element.find(name)
            element = ElementTree.SubElement(parent, name) if found is None else found
        if value is None:
            parent.remove(element)
        else:
            element.text = str(value)
    return parse_header(ElementTree.tostring(root, "unicode"))


def space(name, **sizes):
    """Changes to a space: x, y and z are the matrix; fov_x and so on, the field of view."""
    kinds = {False: "matrixSize", True: "fieldOfView_mm"}
    return {f"encoding/{name}Space/{kinds[key.startswith('fov')]}/{key[-1]}": value for key, value in sizes.items()}


def limit(counter, **values):
    return {f"encoding/encodingLimits/{counter.replace('encode', 'encoding')}/{key}": v for key, v in values.items()}


@dataclass
class Run:
    images: list
    warnings: str
    notices: list

    @property
    def pixels(self):
        (image,) = self.images
        return image.data.squeeze()

    @property
    def findings(self):
        """Of the scan and of all its images."""
        of_scan = [notice.finding for notice in self.notices if notice.finding]
        return list(dict.fromkeys([*of_scan, *(finding for image in self.images for finding in image.findings)]))

    @property
    def rules(self):
        return {finding.rule for finding in self.findings if finding.rule}


_library = cache(Library)  # looking for plug-ins takes longer than most of these scans


def run(header, lines, chain="aloha", parameters=None, **context):
    chain = _library().chain(chain, parameters) if isinstance(chain, str) else chain
    results = list(chain.run(lines, ScanContext(header, **context)))
    notices = [result for result in results if isinstance(result, Notice)]
    warnings = "\n".join(notice.text for notice in notices if notice.level == "warning")
    return Run([result for result in results if isinstance(result, Image)], warnings, notices)


def difference(first, second):
    return np.linalg.norm(np.ravel(first) - np.ravel(second)) / np.linalg.norm(second)


def assert_same_images(first, second):
    """Ours or the ismrmrd package's, in any order."""

    def by_place(images):
        names = ("slice", "contrast", "phase", "repetition", "set")
        places = [
            tuple(i.counters.values()) if isinstance(i, Image) else tuple(getattr(i, n) for n in names) for i in images
        ]
        assert len(set(places)) == len(places), "an image came twice"
        return {place: image.data for place, image in zip(places, images, strict=True)}

    first, second = by_place(first), by_place(second)
    assert first and first.keys() == second.keys()
    for place, pixels in first.items():
        assert pixels.shape == second[place].shape
        assert difference(pixels, second[place]) < 1e-4


def saved(path, simulation, header=None, lines=None):
    write_scan(path, header or simulation.header, simulation if lines is None else lines)
    return path


def read_images(path, series=0):
    """Through the ismrmrd package."""
    with ismrmrd.Dataset(str(path), mode="r") as file:
        return [file.read_image(f"image_{series}", i) for i in range(file.number_of_images(f"image_{series}"))]


def to_ismrmrd(line):
    theirs = ismrmrd.Acquisition(line.head.tobytes())
    theirs.data[:] = line.data
    if line.trajectory.size:
        theirs.traj[:] = line.trajectory
    return theirs

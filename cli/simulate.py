from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

_ECHO_MS = 15.0


def simulate(
    output: Annotated[Path, Option("-o", "--output", help="The ISMRMRD file to write.")],
    array: Annotated[
        Path | None, Argument(help="K-space as .npy, BART .cfl or fastMRI .h5. [default: a phantom]")
    ] = None,
    acceleration: Annotated[
        float | None, Option("-R", "--acceleration", min=1, max=1000, help="1 keeps every line. [default: 4; EPI: 1]")
    ] = None,
    sampling: Annotated[
        Literal["lines", "regular", "points", "radial", "spiral"],
        Option(help="Random lines, every R-th, 3-D points, golden-angle spokes or spiral arms."),
    ] = "lines",
    centre: Annotated[int | None, Option(min=0, help="Lines that are fully sampled at the centre.")] = None,
    seed: Annotated[int, Option(min=0, help="Of the random sampling.")] = 0,
    axes: Annotated[str | None, Option(help="The array's axes, from slice,frame,echo,coil,z,y,x.")] = None,
    size: Annotated[int, Option(min=8, max=2048, help="The phantom's matrix.")] = 192,
    coils: Annotated[int, Option(min=1, max=128, help="The phantom's coils.")] = 8,
    slices: Annotated[int, Option(min=1, max=0xFFFF, help="The phantom's slices.")] = 1,
    frames: Annotated[int, Option(min=1, max=0xFFFF, help="The phantom's frames.")] = 1,
    partitions: Annotated[int, Option(min=1, max=2048, help="The phantom's partitions; more than 1 is 3-D.")] = 1,
    echoes: Annotated[
        int, Option(min=1, max=64, help=f"The phantom's spin echoes, {_ECHO_MS:g} ms apart, for the chain t2-map.")
    ] = 1,
    epi: Annotated[bool, Option("--epi", help="EPI of the phantom, with ramps, navigators and ghosts.")] = False,
    shots: Annotated[int, Option(min=1, max=16, help="EPI's shots, each with a phase of its own.")] = 1,
    delay: Annotated[
        float, Option(min=-4, max=4, help="The gradients' delay in a radial or spiral scan, in samples.")
    ] = 0,
) -> None:
    """Write an undersampled scan from a phantom or from your own k-space."""
    from dataclasses import replace

    from aloha_mri.cli.options import say
    from aloha_mri.errors import ConfigError, InputError
    from aloha_mri.mrd.files import write_scan
    from aloha_mri.output import check_writable
    from aloha_mri.readers import locate
    from aloha_mri.simulate import sources
    from aloha_mri.simulate.epi import EpiSimulation
    from aloha_mri.simulate.noncartesian import NonCartesianSimulation
    from aloha_mri.simulate.scan import Simulation

    check_writable(output, array and locate(array))
    if sampling == "radial" or sampling == "spiral":
        if array or epi or echoes > 1 or shots > 1 or centre is not None:
            raise ConfigError(
                f"a {sampling} scan is of the phantom; give no array, --epi, --shots, --echoes or --centre"
            )
        traced = NonCartesianSimulation(
            sampling,
            (size, size),
            coils,
            slices,
            frames,
            partitions,
            acceleration or 4,
            delays=(delay, delay),
            seed=seed,
        )
        write_scan(output, traced.header, traced)
        sizes = f"slice {slices}, coil {coils}, frame {frames}, z {partitions}, y {size}, x {size}"
        say(f"wrote {output}: {sampling}, {sizes}; {traced.readouts} readouts in a plane")
        return
    if delay:
        raise ConfigError("--delay is for --sampling radial or spiral; add one")
    if epi:
        if array or echoes > 1 or partitions > 1 or (acceleration or 1) % 1 or (acceleration or 1) * shots > size / 4:
            raise ConfigError("--epi makes 2-D scans of the phantom; give a small whole -R, and no array or --echoes")
        step = int(acceleration or 1)
        lines = min(size, 24 if centre is None else centre) * (step * shots > 1)
        reference: Literal["gradient-echo"] | None = "gradient-echo" if lines else None
        train = EpiSimulation(
            (size, size), coils, slices, frames, step, shots, reference=reference, reference_lines=lines, seed=seed
        )
        write_scan(output, train.header, train)
        say(
            f"wrote {output}: EPI, slice {slices}, coil {coils}, frame {frames}, y {size}, x {size}; one line in {step}"
        )
        return
    if shots > 1:
        raise ConfigError("only EPI has shots; add --epi")
    if echoes > 1 and (array or frames > 1):
        raise ConfigError("--echoes makes a phantom of its own; leave out the array and --frames")
    times = tuple(_ECHO_MS * (echo + 1) for echo in range(echoes))
    if array:
        kspace, oversampling = sources.from_file(array, axes)
    elif echoes > 1:
        kspace, oversampling = sources.echoes_from_phantom((size, size), coils, slices, times, partitions), 1
    else:
        kspace, oversampling = sources.from_phantom((size, size), coils, slices, frames, partitions), 1
    measured = kspace.any(axis=(0, 1, 5))
    if not measured.all():
        say(f"warning: {(~measured).sum()} lines are all zero; taking them as not measured")
    mask = sources.sampling_mask(measured.shape, sampling, acceleration or 4, centre, seed) & measured
    if not mask.any():
        raise InputError("no measured line is left; lower --acceleration, or check the array")
    scan = Simulation(kspace, mask, oversampling=oversampling)
    if echoes > 1:
        scan = replace(scan, frame_counter="contrast", echo_times=times, sequence_type="SpinEcho")
    write_scan(output, scan.header, scan)
    names = ["echo" if name == "frame" and echoes > 1 else name for name in sources.AXES]
    shape = ", ".join(f"{name} {count}" for name, count in zip(names, kspace.shape, strict=True))
    say(f"wrote {output}: {shape}; one line in {1 / mask.mean():.2f}")

"""A checked row of gadgets, and how it runs."""

from collections.abc import Generator, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, dropwhile, groupby, islice
from typing import Any, cast

from pydantic import ValidationError

from aloha_mri.data.readouts import unspooled
from aloha_mri.errors import ConfigError, explain, one_line
from aloha_mri.gadgets.engine.catalogue import BUILT_IN, gadget_class
from aloha_mri.gadgets.engine.gadget import Ability, Gadget, Kind, Messages, ScanContext
from aloha_mri.gadgets.engine.jobs import BufferGadget, KeepUnfilled, Stage, as_jobs
from aloha_mri.gadgets.engine.watching import release, watched
from aloha_mri.mrd import Image, Notice

Step = tuple[str, dict[str, Any]]  # a gadget's name and its parameters

_FILLING = Ability.FILLS_GAPS | Ability.FILLS_MARGINS


@dataclass(frozen=True)
class Chain:
    name: str
    steps: Sequence[Step]
    gadgets: Sequence[Gadget]
    gives: Kind

    @classmethod
    def build(cls, name: str, steps: Sequence[Step]) -> "Chain":
        """Check every parameter, and that each gadget takes what the one before it gives."""
        gadgets, kind = [], Kind.READOUTS
        for gadget_name, parameters in steps:
            try:
                gadget = gadget_class(gadget_name).model_validate(parameters)
            except ValidationError as error:
                known = ", ".join(gadget_class(gadget_name).model_fields) or "none"
                raise ConfigError(f"chain '{name}', {gadget_name}.{explain(error)} (parameters: {known})") from None
            if kind not in gadget.takes:
                raise ConfigError(
                    f"chain '{name}': {gadget_name} takes {' or '.join(gadget.takes)} but would get {kind}; "
                    "change the gadgets before it"
                )
            gadgets.append(gadget)
            kind = gadget.gives(kind)
        if not gadgets or Ability.ENDS_A_CHAIN not in gadgets[-1].abilities:
            raise ConfigError(f"chain '{name}' does not end in a sink; add one")
        return cls(name, steps, gadgets, kind)

    @property
    def skipped_rules(self) -> frozenset[str]:
        return frozenset().union(*(gadget.skipped_rules() for gadget in self.gadgets))

    @property
    def unfilled_steps(self) -> list[Step]:
        """Its way to k-space, with no gadget that fills anything."""
        kinds = accumulate(self.gadgets, lambda kind, gadget: gadget.gives(kind), initial=Kind.READOUTS)
        on_the_way = zip(self.steps, self.gadgets, islice(kinds, 1, None), strict=True)
        raw = Kind.READOUTS, Kind.KSPACE
        return [step for step, gadget, kind in on_the_way if kind in raw and not gadget.abilities & _FILLING]

    def run(self, messages: Iterable[object], scan: ScanContext) -> Generator[Image | Notice]:
        """The images, and each notice once."""
        scan = self._prepared(scan)
        named = [(name, gadget) for (name, _), gadget in zip(self.steps, self.gadgets, strict=True)]
        if last := next((at for at, gadget in enumerate(self.gadgets) if gadget.wants_replicas()), None):
            first = min([last, *(at for at, gadget in enumerate(self.gadgets) if gadget.abilities & _FILLING)])
            scan.fill_again = partial(_through, named[first:last], scan=scan)
            named.insert(first, (named[first][0], KeepUnfilled()))
        stream = _through(named, iter(messages), scan)
        told: set[Notice] = set()
        try:
            for message in stream:
                if isinstance(message, Image):
                    yield message
                elif isinstance(message, Notice) and message not in told:
                    told.add(message)
                    if not (message.finding and message.finding.is_silent):
                        yield replace(message, text=one_line(message.text))
        finally:
            release(stream)

    def _prepared(self, scan: ScanContext) -> ScanContext:
        """With what each gadget needs to know of the others."""
        on_buffers = dropwhile(lambda gadget: gadget.gives(Kind.READOUTS) is Kind.READOUTS, self.gadgets)
        narrowing = next(gadget for gadget in on_buffers if Ability.ANY_WIDTH not in gadget.abilities)
        return replace(
            scan,
            phase_wanted=any(gadget.wants_phase() for gadget in self.gadgets),
            keeps_damage=any(gadget.keeps_damage() for gadget in self.gadgets),
            fills_gaps=any(Ability.FILLS_GAPS in gadget.abilities for gadget in self.gadgets),
            crop_wanted=Ability.CROPS in narrowing.abilities,
            in_place=all(map(_is_ours, self.gadgets)),
            skip=scan.skip | self.skipped_rules,
        )


def _is_ours(gadget: Gadget) -> bool:
    return isinstance(gadget, BufferGadget) or type(gadget) in BUILT_IN.values()


def _through(gadgets: Sequence[tuple[str, Gadget]], stream: Messages, scan: ScanContext) -> Messages:
    """Neighbours that work on buffers share a job. A plug-in runs here, between two jobs, and gets its samples."""
    for on_buffers, group in groupby(gadgets, lambda named: isinstance(named[1], BufferGadget)):
        if on_buffers:
            stream = as_jobs(cast(Stage, tuple(group)), stream, scan)
            continue
        for name, gadget in group:
            stream = watched(name, gadget.run, stream, scan, iter if _is_ours(gadget) else unspooled)
    return stream

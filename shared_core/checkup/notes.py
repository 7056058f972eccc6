"""What a checkup's tests gave, as lines of JSON for another process."""

from collections.abc import Iterator, Mapping

from shared_core.checkup.probes import Answer, Place
from shared_core.mixed.findings import CheckupSkip
from shared_core.plots import Figure
from shared_core.schema import Notice, Output


class _Answered(Output):
    p_value: float
    p_value_se: float
    n_resamples: int
    where: str
    figure: Figure | None
    warnings: list[Notice]

    def answer(self) -> Answer:
        figure = self.figure
        return Answer(**{**dict(self), "figure": (lambda: figure) if figure else None})


class _Note(Output):
    place: Place
    found: _Answered | CheckupSkip


def written(known: Mapping[Place, Answer | CheckupSkip]) -> bytes:
    notes = (_Note(place=place, found=_plain(found)) for place, found in known.items())
    return "".join(f"{note.model_dump_json()}\n" for note in notes).encode()


def read(lines: bytes) -> Iterator[tuple[Place, Answer | CheckupSkip]]:
    for note in map(_Note.model_validate_json, lines.splitlines()):
        yield note.place, note.found.answer() if isinstance(note.found, _Answered) else note.found


def _plain(found: Answer | CheckupSkip) -> _Answered | CheckupSkip:
    if isinstance(found, CheckupSkip):
        return found
    return _Answered(**{**vars(found), "figure": found.figure() if found.figure else None})

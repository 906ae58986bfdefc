"""What the readers of forecast archives are asked for, and what they give."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

from jaxscore.io._ensemble_rows import Rows, Selection
from jaxscore.io._labels import Times, word_for
from jaxscore.io._names import exact_name, folded
from jaxscore.io._source import Dialect


class Request(NamedTuple):
    selection: Selection
    dialect: Dialect
    obs_file: str | None
    cluster: Sequence[str]
    area_weights: bool
    start: str | None
    lead_unit: str | None
    ignore_units: bool


class Grouping(NamedTuple):
    """The labels that the means are by, that dependent cases share, and that give areas."""

    by: list[str]
    cluster: list[str]
    latitude: str | None

    @classmethod
    def of(cls, request: Request, names: list[str], times: Times, kind: str) -> "Grouping":
        """Only what was asked for. "lead" and "start" serve whatever those labels' names."""

        def exact(name: str) -> str:
            unknown = folded(name) not in map(folded, names)
            role = {"lead": times.lead, "start": times.start}.get(folded(name)) if unknown else None
            return role or exact_name(name, names, kind)

        latitude = next((name for name in names if word_for(name) == "lat"), None)
        if request.area_weights and latitude is None:
            raise ValueError(f"--area-weights needs a {kind} named lat or latitude.")
        by, cluster = (
            list(dict.fromkeys(map(exact, own))) for own in (request.selection.by, request.cluster)
        )
        return cls(by, cluster, latitude if request.area_weights else None)

    @property
    def labels(self) -> list[str]:
        return list(dict.fromkeys(filter(None, (*self.by, *self.cluster, self.latitude))))


Piece: TypeAlias = dict[str, list[Rows]]
"""By model, its rows of members or of quantiles. No case is in two pieces."""


class Archive(NamedTuple):
    """Forecasts that are read a piece at a time."""

    pieces: Iterator[Piece]
    piece_count: int
    grouping: Grouping
    notices: list[str]  # complete once the pieces have been read
    is_aligned: bool  # whether the models' rows are of the same cases, in one order

"""The request that the readers of forecast archives take, and the archive that they return."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

from jaxscore.io.archives.ensemble_rows import Rows, Selection
from jaxscore.io.archives.labels import Times, standard_word
from jaxscore.io.tables.names import exact_name, folded
from jaxscore.io.tables.source import Dialect


class Request(NamedTuple):
    """The user's options for reading an archive of forecasts."""

    selection: Selection
    dialect: Dialect
    obs_file: str | None
    cluster: Sequence[str]
    area_weights: bool
    start: str | None  # the label that holds the time at which each forecast starts
    lead_unit: str | None
    ignore_units: bool


class Grouping(NamedTuple):
    """The labels that have a role when scores are averaged."""

    by: list[str]  # There is one mean per value of these labels.
    cluster: list[str]  # Cases that share these labels are treated as dependent.
    latitude: str | None  # the label that gives the area weights

    @classmethod
    def of(cls, request: Request, names: list[str], times: Times, kind: str) -> "Grouping":
        """Return the grouping that the request asks for, with the names as the file spells them.

        The words "lead" and "start" stand for the labels with those roles, whatever their names.
        """

        def exact(name: str) -> str:
            unknown = folded(name) not in map(folded, names)
            role = {"lead": times.lead, "start": times.start}.get(folded(name)) if unknown else None
            return role or exact_name(name, names, kind)

        latitude = next((name for name in names if standard_word(name) == "lat"), None)
        if request.area_weights and latitude is None:
            raise ValueError(f"--area-weights needs a {kind} named lat or latitude.")
        by = list(dict.fromkeys(map(exact, request.selection.by)))
        cluster = list(dict.fromkeys(map(exact, request.cluster)))
        return cls(by, cluster, latitude if request.area_weights else None)

    @property
    def labels(self) -> list[str]:
        """The distinct labels that have any of the roles."""
        return list(dict.fromkeys(filter(None, (*self.by, *self.cluster, self.latitude))))


Piece: TypeAlias = dict[str, list[Rows]]
"""A piece maps each model to its rows of members or of quantiles. No case is in two pieces."""


class Archive(NamedTuple):
    """An archive of forecasts, which is read one piece at a time."""

    pieces: Iterator[Piece]
    piece_count: int
    grouping: Grouping
    notices: list[str]  # complete once the pieces have been read
    is_aligned: bool  # whether every model's rows hold the same cases in the same order

"""The request that the readers of forecast archives take, and the archive that they return."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxscore.io.archives.labels import Label, standard_word
from jaxscore.io.archives.roles import Roles, agreed_role, are_levels
from jaxscore.io.archives.selection import matches, named_by, select_columns
from jaxscore.io.tables.names import exact_name, folded
from jaxscore.io.tables.source import Dialect

if TYPE_CHECKING:
    import xarray as xr

Source: TypeAlias = "Sequence[Path] | pd.DataFrame | xr.Dataset | xr.DataArray"
"""The files of one model or of the observations, or the same data in memory."""

OF_OBSERVATIONS = "obs:"  # marks a name as that of the observations' label, not the forecasts'


class Request(NamedTuple):
    """The user's options for reading an archive, each named after its command-line flag."""

    obs: Sequence[str]
    members: Sequence[Sequence[str]]  # patterns for each variable
    member_dim: str | None
    variable_dim: str | None
    select: Sequence[str]
    case: Sequence[str]
    by: Sequence[str]
    cluster: Sequence[str]
    start: str | None
    roles: Mapping[str, str]
    where: Mapping[str, Sequence[object]]
    join: Mapping[str, str]  # the forecasts' name for a label of the observations
    missing: Sequence[float]
    lead_unit: str | None
    weekly: str | None
    area_weights: bool
    ignore_units: bool
    dialect: Dialect

    @property
    def label_words(self) -> set[str]:
        """The folded names of everything that the user has named as a label."""
        given = (name for name, role in self.roles.items() if role not in ("value", "observation"))
        names = *self.case, *self.by, *self.cluster, *self.where, *self.join.values(), *given
        return {folded(n) for n in (*names, self.member_dim, self.variable_dim, self.start) if n}

    @property
    def observations(self) -> list[str]:
        """The names of the observed values, from either of the options that give them."""
        given = (name for name, role in self.roles.items() if role == "observation")
        return [*self.obs, *(name.removeprefix(OF_OBSERVATIONS) for name in given)]

    @property
    def values(self) -> list[Sequence[str]]:
        """The patterns of each variable's forecasts, from either of the options that give them."""
        given = [name for name, role in self.roles.items() if role == "value"]
        return [*self.members, *([given] if given else [])]

    def columns(
        self, names: Sequence[str], kind: str, default: Sequence[str], elsewhere: Sequence[str]
    ) -> tuple[list[int], list[list[int]]]:
        """Return what `select_columns` does, with `default` as the forecasts if none are named."""
        groups = self.values or ([default] if default else [])
        words = self.label_words - {folded(name) for name in default}
        return select_columns(self.observations, groups, words, names, kind, elsewhere)

    def given_roles(self, labels: Mapping[str, Label], kind: str) -> dict[str, str]:
        """Return the roles that the user has given to the forecasts' labels."""
        names = list(labels)
        flags = {"member": self.member_dim, "start": self.start, "variable": self.variable_dim}
        given = {exact_name(name, names, kind): role for role, name in flags.items() if name}
        for name in [name for name in given if given[name] == "member"]:
            if agreed_role(name) == "level" or (not agreed_role(name) and are_levels(labels[name])):
                given[name] = "level"
        for name in names:  # Whoever asks for a mean per model or member wants them kept apart.
            is_grouped = folded(name) in map(folded, (*self.case, *self.by, *self.cluster))
            if is_grouped and agreed_role(name) in ("model", "member", "level"):
                given.setdefault(name, "case")
        for pattern, role in self.roles.items():
            if not pattern.startswith(OF_OBSERVATIONS):
                given |= dict.fromkeys(named_by(pattern, names), role)
        return given

    def of_observations(self) -> "Request":
        """Return the request with the roles and the conditions that apply to the observations.

        A role applies to both sides if it is the valid time, a version or a description.
        """
        shared = ("valid", "version", "description")
        roles = {
            name.removeprefix(OF_OBSERVATIONS): role
            for name, role in self.roles.items()
            if role in shared or name.startswith(OF_OBSERVATIONS)
        }
        where = {name.removeprefix(OF_OBSERVATIONS): own for name, own in self.where.items()}
        unnamed = self._replace(member_dim=None, variable_dim=None, start=None)
        return unnamed._replace(roles=roles, where=where, case=(), by=(), cluster=())

    def require_variable(self, variable: object) -> None:
        """Raise an error if values are selected, but there is no label that lists the variables."""
        if self.select and variable is None:
            raise ValueError("--select picks values of --variable-dim, so give that too.")

    def require_known(self, names: Sequence[str], observed: Sequence[str], kind: str) -> None:
        """Raise an error if a role or a condition names something that neither side has."""
        for pattern in (*self.roles, *self.where):
            if pattern.startswith(OF_OBSERVATIONS):
                matches(pattern.removeprefix(OF_OBSERVATIONS), observed, kind)
            else:
                matches(pattern, list(dict.fromkeys([*names, *observed])), kind)


class Grouping(NamedTuple):
    """The labels that have a part in averaging the scores."""

    by: list[str]  # There is one mean per value of these labels.
    cluster: list[str]  # Cases that share these labels are treated as dependent.
    latitude: str | None  # the label that gives the area weights

    @classmethod
    def of(cls, request: Request, names: list[str], roles: Roles, kind: str) -> "Grouping":
        """Return the grouping that the request asks for, with the names as the file spells them.

        The words "start", "lead" and "valid" stand for the labels with those roles.
        """

        def exact(name: str) -> str:
            role = None if folded(name) in map(folded, names) else roles.times.get(folded(name))
            return role or exact_name(name, names, kind)

        latitude = next((name for name in names if standard_word(name) == "lat"), None)
        if request.area_weights and latitude is None:
            raise ValueError(f"--area-weights needs a {kind} named lat or latitude.")
        by = list(dict.fromkeys(map(exact, request.by)))
        cluster = list(dict.fromkeys(map(exact, request.cluster)))
        return cls(by, cluster, latitude if request.area_weights else None)

    @property
    def labels(self) -> list[str]:
        """The distinct labels that have any of the parts."""
        return list(dict.fromkeys(filter(None, (*self.by, *self.cluster, self.latitude))))


class Cases(NamedTuple):
    """One model's forecasts in a piece of an archive. They are all members, or all quantiles."""

    members: np.ndarray  # (cases, members, variables)
    y: np.ndarray  # (cases, variables)
    variables: list[str]
    labels: pd.DataFrame  # Its index gives each case's position in the piece.
    levels: np.ndarray | None  # the quantile levels in rising order, if `members` holds quantiles
    locate: Callable[[int], str]  # returns the file, and any line, that holds a case
    lacking: tuple[str, np.ndarray] | None = None  # the label of variables, and who lacks some


class Piece(NamedTuple):
    """The cases that are in memory at one time. No case is in two pieces."""

    labels: pd.DataFrame  # one row for each case that any model has
    models: dict[str, list[Cases]]


class Archive(NamedTuple):
    """An archive of forecasts, which is read one piece at a time."""

    pieces: Callable[[], Iterator[Piece]]  # may be called again, for another pass
    piece_count: int
    grouping: Grouping
    roles: dict[str, dict[str, str]]  # each label's role, in the "forecasts" and "observations"
    notices: list[str]  # complete once the pieces have been read

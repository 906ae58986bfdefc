"""Deciding which labels of a table identify a case, and accounting for all the others."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain

import numpy as np

from jaxscore.io.archives.archive import Request
from jaxscore.io.archives.join import Join
from jaxscore.io.archives.keys import identities, is_latest, row_codes
from jaxscore.io.archives.labels import Label, count_of, determines, first_places, group_numbers
from jaxscore.io.archives.roles import Roles, agreed_role, leftover
from jaxscore.io.archives.table_rows import Rows
from jaxscore.io.archives.times import PART_OF
from jaxscore.io.tables.names import exact_name, folded


class Tasks:
    """The distinct combinations of a table's labels, apart from its members or levels.

    A task is usually one model's forecast of one case. There are far fewer tasks than rows, so the
    labels are compared here. `identify_cases` then sets `case` and `is_current` for each task.
    """

    def __init__(
        self,
        rows: Rows,
        labels: Mapping[str, Label],
        roles: Roles,
        request: Request,
        model: np.ndarray,
        is_quantile: np.ndarray,
    ) -> None:
        self.rows, self.roles, self.request = rows, roles, request
        self.ids = roles.having("member", "level")
        names = [name for name in rows.labels if name not in self.ids]
        codes = (rows.labels[name].codes for name in names)
        self.of_row = group_numbers(chain([model, is_quantile], codes)).astype(np.int32)
        self.first_row = first = first_places(self.of_row)
        self.model, self.is_quantile = model[first], is_quantile[first]
        self.written = {name: rows.labels[name].at_rows(first) for name in names}
        # These differ from the written labels only if a time of day has been merged into a date.
        self.labels = {
            name: self.written[name] if label is rows.labels[name] else label.at_rows(first)
            for name, label in labels.items()
            if name not in self.ids
        }
        self._codes, self._joined = dict[Label, np.ndarray](), list[str]()

    def codes(self, name: str) -> np.ndarray:
        """Return a number for each task, which is the same where the label's values are equal."""
        labels = self.labels | self.written if self.request.case else self.written | self.labels
        label = labels[name]  # With --case, a date stands for its day alone.
        if label not in self._codes:
            # A single model's dates are read only if they must be, since they may be ambiguous.
            is_compared = self.model.any() or name in self._joined
            role = self.roles.time_role(name) if is_compared else "case"
            self._codes[label] = row_codes(label, role, self.request.dialect)
        return self._codes[label]

    def _groups(self, names: Iterable[str], by_model: bool = False) -> np.ndarray:
        return group_numbers([self.model * by_model, *map(self.codes, names)])

    def _is_implied(self, name: str, key: Sequence[str]) -> bool:
        """Return whether the rest of the key determines this label within each model."""
        return determines(self._groups((n for n in key if n != name), True), self.codes(name))

    def identify_cases(self, join: Join | None) -> list[str]:
        """Return the labels that identify a case. Raise an error if another label is left over."""
        roles, request = self.roles, self.request
        self._joined = join.needed if join else []
        variable, times = roles.first("variable"), list(roles.times.values())
        key = [exact_name(name, list(self.written | self.labels)) for name in request.case]
        key += roles.having("case")
        if not request.case:
            key = self._without_variables([*(self._joined + times if join else self._all()), *key])
            key = self._shared_by_models(key, is_joined=join is not None)
        elif join and not (self.ids or variable):
            key += self._joined + ([] if self.model.any() else times)
            key += [roles.clocks[name] for name in key if name in roles.clocks]
        key = list(dict.fromkeys(key))
        for name in self.labels if not request.case else ():  # A mean per value keeps values apart.
            is_grouped = folded(name) in map(folded, (*request.by, *request.cluster))
            if is_grouped and name not in roles.of and not self._is_implied(name, key):
                key.append(name)
        if not key and self.model.any() and not self.ids:
            raise ValueError(
                "To compare models, name the columns that identify a case with --case."
            )

        self.case, self.is_current = self._groups(key), np.ones(len(self.model), bool)
        parts = [self.model, self.is_quantile, self.case]
        cell = group_numbers([*parts, *map(self.codes, roles.having("variable"))])
        if version := roles.first("version"):
            self.is_current = is_latest(self.labels[version], cell, request.dialect)
            self.rows.notices.append(f"Took each forecast's latest {version}.")
            cell = group_numbers([cell, self.codes(version)])
        if join:
            self._check_free_labels(key, cell, join)
        return key

    def _all(self) -> list[str]:
        """Return every label that can identify a case, in a table that has its own observations."""
        roles, rows = self.roles, self.rows
        if roles.first("variable") and not roles.first("type"):
            raise ValueError("Say which rows belong together: --case names the columns they share.")
        others = roles.having("model", "type", "version", "description", "observation")
        names = [name for name in self.labels if name not in (*others, *rows.columns.keys())]
        for name in self.ids:
            ids = rows.labels[name]
            # Leave out labels that number the rows, or that describe a member or a level.
            names = [n for n in names if len(rows.labels[n].values) < len(ids.codes)]
            for own in [n for n in names if n not in roles.of and rows.labels[n].varies]:
                rest = [other for other in names if other != own]
                if determines(ids.codes, rows.labels[own].codes) and self._settles_y(rest):
                    names = rest
            if ids.varies and count_of(self._groups(names, True)) == len(ids.codes):
                raise ValueError(
                    f"No two values of {name} have the same other labels. Say which rows belong "
                    "together: --case names the columns they share."
                )
        return names

    def _settles_y(self, names: Sequence[str]) -> bool:
        """Return whether rows with the same values of these labels have the same observations."""
        groups = self._groups([*names, *self.roles.having("variable")])[self.of_row]
        return all(determines(groups, column) for column in np.nan_to_num(self.rows.y).T)

    def _without_variables(self, key: list[str]) -> list[str]:
        """Return the key without the label of the variables, and those that go with it."""
        if (variable := self.roles.first("variable")) is None:
            return key
        times = self.roles.times
        path = [times.get("lead"), times.get("valid")]  # A path over leads passes several times.
        key = [name for name in key if name != variable and not (name in path and variable in path)]
        codes = self.codes(variable)
        return [
            name
            for name in key
            if name in self.roles.of
            or not (self.labels[name].varies and determines(codes, self.codes(name)))
        ]

    def _shared_by_models(self, key: list[str], is_joined: bool) -> list[str]:
        """Return the key without the labels in which models differ for one and the same case.

        For example, teams submit on different days, but the lead and valid time settle the case.
        """
        if not self.model.any():
            return key

        def count(names: Iterable[str], by_model: bool = False) -> int:
            return count_of(self._groups(names, by_model))

        times, kept = self.roles.times, list(dict.fromkeys(key))
        spare = [] if is_joined else [name for name in kept if name not in self.roles.of]
        spare.sort(key=lambda name: count([name], True) / count([name]))  # the least shared first
        start = times.get("start")
        if {start, times.get("lead"), times.get("valid")} <= {*key} and start not in self._joined:
            spare.append(times["start"])
        for name in spare:
            rest = [other for other in kept if other != name]
            if rest and self._is_implied(name, kept):
                kept = rest
            elif name == start and times["valid"] in self.written and count(rest) < count(kept):
                self.rows.notices.append(
                    f"A model has several values of {name} for one {times['lead']} and "
                    f"{times['valid']}, so models are compared only where {name} agrees too. To "
                    f"keep each model's latest forecast, pass --role {name}=version."
                )
        cases = self._groups(kept)
        differing = [n for n in spare if n not in kept and not determines(cases, self.codes(n))]
        self.roles.of |= dict.fromkeys(differing, "description")
        return [name for name in key if name not in differing]

    def _check_free_labels(self, key: list[str], cell: np.ndarray, join: Join) -> None:
        """Check that the labels with no role cannot change the join or the score."""
        roles, source = self.roles, join.observations.source
        # If one model has one task per case, then the key determines every other label.
        is_settled = self.request.case or (count_of(cell) == len(cell) and not self.model.any())
        observed = self._groups([*self._joined, *roles.times.values()], True)
        for name, label in self.labels.items():
            if name in self._joined or name in roles.times.values():
                continue
            if name in key or roles.of.get(name) == "variable":
                if roles.of.get(name) != "case" and not determines(observed, self.codes(name)):
                    if name not in key:
                        raise leftover(label, source)
                    self.rows.notices.append(
                        f"Every value of {name} is scored against the same observation."
                    )
            elif name in roles.of or name in join.pairs.values() or is_settled:
                continue
            elif not determines(cell, self.codes(name)):
                if not self._follows_rows(name, cell):
                    raise leftover(label, source)
            elif not agreed_role(name) and not roles.first("variable"):
                is_given = ~label.is_blank[label.codes]
                if not determines(self.case[is_given], self.codes(name)[is_given]):
                    self.rows.notices.append(
                        f"The models differ in {name} for one case, so it is taken as a "
                        f"description. If it tells cases apart, pass --role {name}=case."
                    )

    def _follows_rows(self, name: str, cell: np.ndarray) -> bool:
        """Return whether a label numbers the rows, renames the members or describes the levels."""
        codes, cells = self.codes(name)[self.of_row], cell[self.of_row]
        ids = group_numbers(self.rows.labels[one].codes for one in self.ids)
        if count_of(group_numbers([cells, codes])) == len(codes):
            return True  # If the rows then clash, the error names this label.
        return bool(self.ids) and self.is_quantile.all() and determines(ids, codes)

    def shown_labels(self, key: list[str], join: Join | None) -> list[str]:
        """Return the labels to put beside each case's scores."""
        roles, request = self.roles, self.request
        variable, times = roles.first("variable"), list(roles.times.values())
        joined = [*join.pairs.values(), *times] if join else []
        joined += roles.having("model")
        if request.case:
            names = key if self.ids or variable else [*key, *joined]
        elif roles.first("type") or (self.ids and not variable) or not join:
            unshown = {roles.first("model"), variable}
            names = [
                name
                for name, label in self.written.items()
                if name not in unshown
                and agreed_role(name) != "type"
                and (name in key or PART_OF not in label.attrs)
            ]
        else:
            names = key if variable else [*joined, *key]
        names = [n for name in names for n in (name, roles.clocks.get(name)) if n and n != variable]
        own = group_numbers([self.model, self.is_quantile, self.case])[self.is_current]
        return [
            n
            for n in dict.fromkeys(names)
            if n in key or determines(own, self.codes(n)[self.is_current])
        ]

    def agreed(self, names: Iterable[str]) -> list[str]:
        """Return the labels whose value for a case is the same in every model."""
        return [name for name in names if determines(self.case, self.codes(name))]

    def require_one_group_per_case(self, names: Iterable[str]) -> None:
        """Raise an error if a label that groups the cases varies within one of them."""
        own = group_numbers([self.model, self.case])
        first = first_places(own)[own]
        for name in names:
            differs = (self.codes(name) != self.codes(name)[first]) & self.is_current
            for i in np.flatnonzero(differs & self.is_current[first])[:1]:
                pair = self.first_row[[first[i], i]]
                raise self.rows.clash(pair, "put one case in two groups of --by")

    def values(self, name: str, tasks: np.ndarray) -> np.ndarray:
        """Return a label's values for some tasks, as they are written."""
        label = self.written.get(name) or self.labels[name]
        return label.values[label.codes[tasks]]

    def usual_spelling(self, name: str) -> np.ndarray:
        """Return a label's value for each task, as the first task with an equal value writes it."""
        label = self.written.get(name) or self.labels[name]
        is_merged = name in self.roles.clocks
        codes = group_numbers(
            [identities([label])[0][label.codes] if is_merged else self.codes(name)]
        )
        return self.values(name, first_places(codes)[codes])

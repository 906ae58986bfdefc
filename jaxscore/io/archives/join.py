"""Joining forecasts to observations by their labels, and checking that the join makes sense."""

import re
from collections.abc import Iterator, Mapping, MutableMapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from jaxscore.io.archives.archive import Request
from jaxscore.io.archives.keys import are_midnights, identities, row_codes
from jaxscore.io.archives.labels import Label, determines, group_numbers, short_list, standard_word
from jaxscore.io.archives.observations import Observations
from jaxscore.io.archives.roles import TIME_ROLES, Roles, leftover, names_a_target
from jaxscore.io.archives.times import (
    AHEAD,
    PART_OF,
    VALID_TIME,
    read_leads,
    read_times,
    valid_times,
)
from jaxscore.io.tables.columns import without_codes
from jaxscore.io.tables.names import exact_name
from jaxscore.io.tables.source import file_error, option_hint

_DAY = np.timedelta64(1, "D")
_WEEK = re.compile(r"(?<![a-z])(wk|week|weeks|weekly)(?![a-z])", re.IGNORECASE)
_TOTAL = re.compile(r"(?<![a-z])cum", re.IGNORECASE)  # as in cum death or cumulative


class Join:
    """The look-up of observations for forecasts.

    Args:
        observations: The observations, which are indexed here.
        labels: The forecasts' labels. A valid time is added if it has to be computed.
        roles: The roles of those labels, which gain that valid time too.
        request: The user's options.
        sizes: The length of each dimension, if the forecasts are on a grid.
    """

    def __init__(
        self,
        observations: Observations,
        labels: MutableMapping[str, Label],
        roles: Roles,
        request: Request,
        sizes: Mapping[str, int],
    ) -> None:
        self.observations, self._labels, self._roles = observations, labels, roles
        self._request, self._period, self._notices = request, "us", list[str]()
        self._time: str | None = None  # the observations' label that is joined to the valid time
        self.sources, stored = list[str](), set(labels)  # the stored labels that the join uses
        self.pairs = observations.usable(self._paired(), sizes)  # from their labels to ours
        self.sources += [name for name in self.pairs.values() if name in stored]
        if not self.pairs:
            cause = f"it shares no label with the forecasts, which have {', '.join(labels)}"
            raise file_error(observations.source, f"{cause}; pair two with --join NAME=NAME")
        self._keys, theirs = dict[str, np.ndarray](), dict[str, np.ndarray]()
        for own in self.pairs:
            self._keys[own], theirs[own] = self._compared(own)
        blanks = {own: labels[other].is_blank for own, other in self.pairs.items()}
        spare = observations.index(theirs, [own for own in self.pairs if blanks[own].any()])
        self._keys |= {own: np.where(blanks[own], -1, self._keys[own]) for own in spare}
        self.needed = [other for own, other in self.pairs.items() if own not in spare]
        self._matched, self._unmatched, self._example = 0, 0, ""
        self._check_targets()
        self._check_unjoined_time()
        self._check_weeks()

    def _paired(self) -> dict[str, str]:
        """Return the forecasts' label for each label of the observations that has one.

        Labels are paired by name, except that times are paired by their roles.
        """
        observations, labels, times = self.observations, self._labels, self._roles.times
        unused = self._roles.having("model", "member", "level", "type", "version", "description")
        by_word = {standard_word(name): name for name in labels if name not in unused}
        pairs = {own: by_word.get(standard_word(own), "") for own in observations.labels}
        for name, label in labels.items():  # Observations name a target without its horizon.
            for own in (own for own in pairs if pairs[own] == label.attrs.get(PART_OF)):
                pairs[own] = pairs[own] if AHEAD.match(observations.labels[own].example) else name
        given = {
            own: exact_name(name, list(labels), "label")
            for own, name in observations.aliases.items()
        }
        pairs, theirs = {own: name for own, name in pairs.items() if name}, observations.roles.times
        time = theirs.get("valid") or theirs.get("start")
        if "lead" in theirs and "lead" in times and "valid" not in theirs and "start" in times:
            by_role = {theirs[role]: times[role] for role in ("start", "lead") if role in theirs}
            return pairs | by_role | given
        if time and time not in given and not (time in pairs and theirs.get("lead") in pairs):
            if "valid" not in times and {"start", "lead"} <= set(times):
                self._add_valid_time()
            if valid := times.get("valid") or times.get("start"):
                self._time, pairs[time] = time, valid
        return pairs | given

    def _add_valid_time(self) -> None:
        start, lead = (self._labels[self._roles.times[role]] for role in ("start", "lead"))
        unit, dialect = self._request.lead_unit, self._request.dialect
        self._labels[VALID_TIME], self._period = valid_times(start, lead, unit, dialect)
        self._roles.times["valid"], self._roles.of[VALID_TIME] = VALID_TIME, "valid"
        self.sources += [start.name, lead.name]
        self._notices.append(f"{VALID_TIME} is {start.name} plus {lead.name}.")

    def _compared(self, own: str) -> list[np.ndarray]:
        """Return the keys of the forecasts' values and of the observations', for one pair."""
        ours, theirs = self._labels[self.pairs[own]], self.observations.labels[own]
        role = self._roles.time_role(ours.name)
        period = self._period if own == self._time else "us"
        return identities([ours, theirs], role, self._request.dialect, period)

    @cached_property
    def _earlier(self) -> list[np.ndarray]:
        """The keys of the valid times, moved back by each of one to six days."""
        time, dialect = str(self._time), self._request.dialect
        ours, theirs = self._labels[self.pairs[time]], self.observations.labels[time]
        times = read_times(ours, dialect)
        assert times is not None
        instants = times.local if are_midnights(times) else times.utc
        earlier = (replace(ours, values=instants - k * _DAY) for k in range(1, 7))
        again, *before = identities([theirs, *earlier], "valid", dialect, self._period)
        known = np.full(max(keys.max() for keys in (again, *before)) + 1, -1)
        known[again] = self._compared(time)[1]
        return [known[keys] for keys in before]

    def _check_targets(self) -> None:
        """Raise an error if several quantities would be scored against one series."""
        for name, label in self._labels.items():
            is_settled = (
                name in self.pairs.values() or self._roles.of.get(name, "variable") != "variable"
            )
            is_paired_whole = label.attrs.get(PART_OF) in self.pairs.values()
            if not (is_settled or is_paired_whole) and names_a_target(label):
                raise leftover(label, self.observations.source)

    def _keys_beside(self, valid: Label) -> dict[str, np.ndarray]:
        """Return the keys at each place of the labels that vary along with the valid time."""
        codes = {own: self._labels[name].codes for own, name in self.pairs.items()}
        return {own: self._keys[own][a] for own, a in codes.items() if a.shape == valid.codes.shape}

    def _check_unjoined_time(self) -> None:
        """Check that no observation meets forecasts for several valid times."""
        times, source = self._roles.times, self.observations.source
        unjoined = [
            role for role in times if times[role] not in (*self.sources, *self.pairs.values())
        ]
        if "valid" in times:  # It is settled if it is joined on, or if the start and the lead are.
            is_settled = "valid" not in unjoined or (len(times) == 3 and not unjoined[1:])
            unjoined = [] if is_settled else ["valid"]
        spare = [name for name in self.observations.labels if name not in self.pairs]
        for role in unjoined:
            label = self._labels[times[role]]
            groups = group_numbers(keys + 1 for keys in self._keys_beside(label).values())
            if determines(groups, row_codes(label)):
                continue
            cause = f"one observation meets forecasts for several values of {label.name}"
            if spare and role != "start":
                advice = (
                    f"If one of its labels ({short_list(spare)}) is that time, pair the two, as in "
                    f"--join {spare[0]}={label.name}. Otherwise pass --role {label.name}=case"
                )
                raise file_error(source, f"{cause}. {advice}")
            self._notices.append(f"{source} is not joined by time, so {cause}.")

    def _check_weeks(self) -> None:
        """Ask how to combine daily observations, if the forecasts are for weeks."""
        time, source, dialect = self._time or "", self.observations.source, self._request.dialect
        valid = self._labels.get(self.pairs.get(time, ""))
        times = read_times(valid, dialect) if valid and self._period in ("us", "D") else None
        if valid is None or times is None or times.local.dtype == object:
            if self._request.weekly:
                raise file_error(source, "--weekly needs the forecasts to be joined to it by date")
            return
        days = np.unique(times.local[~np.isnat(times.local)])
        are_weeks_apart = not (np.diff(days) % (7 * _DAY)).any()
        is_weekly = self._says_weekly(valid, times.local, are_weeks_apart)
        self._is_weekly = is_weekly if is_weekly.any() else np.array(True)
        if self._request.weekly or not (is_weekly.any() or (are_weeks_apart and len(days) > 2)):
            return
        keys = self._keys_beside(valid)
        before = (self.observations.has({**keys, time: a[valid.codes]}) for a in self._earlier[:2])
        if (is_daily := np.logical_and(*before)).any():
            advice = (
                f"To score the total of the seven days that end on {valid.name}, pass "
                f"{option_hint('weekly', 'sum')}. The other choices are mean and last"
            )
            if (is_daily & is_weekly).any():
                raise file_error(
                    source, f"its {time} is daily, but the forecasts are weekly. {advice}"
                )
            self._notices.append(
                f"The {time} of {source} is daily, and the forecasts are a week apart. Each is "
                f"scored against one day. {advice}."
            )

    def _says_weekly(self, valid: Label, times: np.ndarray, are_weeks_apart: bool) -> np.ndarray:
        """Return where the labels show that a forecast is for a week, and not a running total."""
        labels, names = self._labels, self._roles.times
        start, lead = (labels.get(names.get(role, "")) for role in ("start", "lead"))
        is_weekly = np.array(are_weeks_apart and "week" in valid.name.lower())
        if lead and not AHEAD.match(lead.example):
            amounts, unit = read_leads(lead, self._request.lead_unit)
            starts = read_times(start, self._request.dialect) if start and unit is None else None
            if start and starts and starts.local.dtype != object and are_weeks_apart:
                spans = (times[valid.codes] - starts.local[start.codes]) / _DAY
                steps = amounts[lead.codes]
                is_weekly |= (spans != steps).any() and (abs(spans - 7 * steps) < 7).all()
            is_weekly |= unit == "w"
        for label in labels.values():
            if standard_word(label.name).startswith("target") and label is not valid:
                weekly, total = ([bool(a.search(t)) for t in label.texts] for a in (_WEEK, _TOTAL))
                is_weekly = (is_weekly | np.array(weekly)[label.codes]) & ~np.array(total)[
                    label.codes
                ]
        return is_weekly

    def at(self, shape: tuple[int, ...], region: tuple[slice, ...] = ()) -> np.ndarray:
        """Return the observations in a region of the labels' axes, with NaN where there are none.

        The result has the axes of `shape`, followed by one axis for the variables.
        """
        codes = {own: within(self._labels[name].codes, region) for own, name in self.pairs.items()}
        keys = {own: self._keys[own][codes[own]] for own in codes}
        values, found = self.observations.at(keys)
        if self._request.weekly in ("sum", "mean"):
            time, missing = str(self._time), self._request.missing
            days = (self.observations.at({**keys, time: a[codes[time]]})[0] for a in self._earlier)
            total = sum(
                (without_codes(day, missing) for day in days),
                without_codes(values, missing).astype(float),
            )
            week = total / 7 if self._request.weekly == "mean" else total
            values = np.where(within(self._is_weekly, region)[..., None], week, values)
        found = np.broadcast_to(found, shape)
        self._matched += int(found.sum())
        self._unmatched += int((~found).sum())
        if not (self._example or found.all()):
            place = np.unravel_index(found.argmin(), shape)
            self._example = ", ".join(
                f"{name} {self._labels[name].shown(np.broadcast_to(codes[own], shape)[place])}"
                for own, name in self.pairs.items()
            )
        return np.broadcast_to(values, shape + values.shape[-1:])

    def report(self) -> Iterator[str]:
        """Yield notices about the join, or raise an error if no forecast found a match."""
        observations = self.observations
        on = ", ".join(a if a == b else f"{b} = {a}" for a, b in self.pairs.items())
        if not self._matched:
            cause = f"joined on {on}, it matches no forecast, such as that for {self._example}"
            raise file_error(observations.source, cause)
        yield from observations.notices + self._notices
        yield f"Joined {', '.join(observations.names)} of {observations.source} on {on}."
        if self._unmatched:
            share = f"{self._unmatched:,} of {self._matched + self._unmatched:,}"
            yield f"{share} forecasts found no observation, such as {self._example}."
        self._matched = self._unmatched = 0  # The archive may be read again.

    def roles(self) -> dict[str, str]:
        """Return the role of each of the observations' labels and variables."""
        own = self.observations
        roles = own.roles.completed(own.every_label, self.pairs)
        for name, role in roles.items():
            if name in self.pairs:
                roles[name] = (
                    "valid" if name == self._time else self._roles.of.get(self.pairs[name], "case")
                )
            elif role in TIME_ROLES and name not in own.roles.clocks.values():
                roles[name] = "description"
        return roles | dict.fromkeys(own.names, "observation")


def within(array: np.ndarray, region: tuple[slice, ...]) -> np.ndarray:
    """Return a region of an array that broadcasts along its axes of length one."""
    return array[
        tuple(a if n > 1 else slice(None) for a, n in zip(region, array.shape, strict=False))
    ]

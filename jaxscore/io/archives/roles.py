"""The one rule that gives each label a role, in tables and on grids.

A role comes from the first of these that settles it.

1. The user's options.
2. What the file states: CF attributes, and the names that its field has agreed on.
3. The values. Dates are times, durations are leads, and levels are symmetric about one half.
4. The observations. A label that they share identifies a case.

A label that the others determine is a description. Any other label tells apart forecasts that would
meet the same observation. It could list members, models or targets, so `leftover` raises an error.
"""

import re
from collections.abc import Collection, Iterable, Mapping, MutableMapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxscore.io.archives.labels import (
    Label,
    as_numbers,
    combinations,
    determines,
    group_numbers,
    short_list,
    standard_word,
)
from jaxscore.io.archives.times import (
    AHEAD,
    CLOCK,
    LEAD_NAME,
    PART_OF,
    ZONE,
    Times,
    read_leads,
    read_times,
    with_clock,
)
from jaxscore.io.tables.dated import is_date_name
from jaxscore.io.tables.names import folded
from jaxscore.io.tables.numbers import is_missing
from jaxscore.io.tables.source import Dialect, file_error

ROLES = (
    "model", "case", "start", "lead", "valid", "variable", "member", "level", "type", "value",
    "observation", "version", "description",
)  # fmt: skip
TIME_ROLES = ("start", "lead", "valid")
SAMPLE_TYPES = ("sample", "ensemble")
_TYPES = {"quantile", "sample", "point", "mean", "median", "pmf", "cdf", "observed", "", "na"}
_STANDARD_NAMES = {
    "forecast_reference_time": "start",
    "forecast_period": "lead",
    "time": "valid",
    "realization": "member",
}
_AGREED_NAMES = {
    "start": r"(init|initiali[sz]ation|start|reference|ref|origin|issued?|base|run|"
    r"forecastreference)(time|date|datetime)?|forecastdate",
    "lead": LEAD_NAME,
    "valid": r"(valid|verification|verifying|targetend)(time|date|datetime)?|target(time|date)",
    "member": r"members?|number|realization|ensemble|ens|sample(id)?|outputtypeid",
    "level": r"quantiles?|quantilelevels?|percentiles?",
    "model": r"model(id)?",
    "type": r"outputtype",
    "version": r"asof",
}
_VAGUE_STARTS = "run|base|ref|reference|origin|issue"


class Setting(NamedTuple):
    """What is known about a set of labels besides their names and values."""

    dialect: Dialect
    on_grid: bool = False
    needs_members: bool = False  # whether there is only one column or variable of values
    observed: Collection[str] = ()  # the standard words of the observations' labels
    is_joined: bool = False  # whether the times will be joined to a file of observations
    lead_unit: str | None = None  # the user's choice


@dataclass
class Roles:
    """The table of roles. `times` keeps a time's label even if it also lists the variables."""

    of: dict[str, str] = field(default_factory=dict)
    times: dict[str, str] = field(default_factory=dict)
    clocks: dict[str, str] = field(default_factory=dict)  # the time of day merged into each date
    notices: list[str] = field(default_factory=list)

    def having(self, *roles: str) -> list[str]:
        """Return the labels that have any of these roles."""
        return [name for name, role in self.of.items() if role in roles]

    def first(self, *roles: str) -> str | None:
        """Return the first label that has any of these roles, or None."""
        return next(iter(self.having(*roles)), None)

    def time_role(self, name: str) -> str:
        """Return the kind of time that a label holds, or "case" if it is not one of the times."""
        return next((role for role, own in self.times.items() if own == name), "case")

    def completed(self, names: Iterable[str], cases: Collection[str]) -> dict[str, str]:
        """Return the role of each name. One that has no other identifies a case or describes it."""
        days = {clock: day for day, clock in self.clocks.items()}
        labels = ((name, days.get(name, name)) for name in names)
        return {a: self.of.get(b, "case" if b in cases else "description") for a, b in labels}


def agreed_role(name: str) -> str | None:
    """Return the role that a name has by convention, or None."""
    word = folded(name)
    return next((role for role, names in _AGREED_NAMES.items() if re.fullmatch(names, word)), None)


def _stated(labels: Mapping[str, Label], role: str) -> list[str]:
    """Return the labels whose attributes state this role, or else those whose names do."""
    stated = {n: _STANDARD_NAMES.get(str(a.attrs.get("standard_name"))) for n, a in labels.items()}
    named = [name for name in labels if agreed_role(name) == role and not stated[name]]
    return [name for name in labels if stated[name] == role] or named


def role_hint(name: str, role: str) -> str:
    """Return the words that show how to set a role, on the command line and in Python."""
    return f"--role {name}={role} (roles={{{name!r}: {role!r}}} in Python)"


def type_label(labels: Mapping[str, Label], given: Mapping[str, str]) -> str | None:
    """Return the label that says whether each row is a quantile, a sample or something else."""

    def lists_types(label: Label) -> bool:
        words = {text.lower() for text in label.texts} if len(label.values) < 1000 else set()
        is_family = folded(label.name) == "family" and not words.isdisjoint(SAMPLE_TYPES)
        return is_family or ("quantile" in words and words <= _TYPES)

    free = {name: label for name, label in labels.items() if name not in given}
    found = [name for name in given if given[name] == "type"] or _stated(free, "type")
    return next(iter(found or [name for name in free if lists_types(free[name])]), None)


def assign_roles(
    labels: MutableMapping[str, Label], given: Mapping[str, str], setting: Setting
) -> Roles:
    """Return the roles that the user, the file and the values settle, which are steps 1 to 3.

    A time of day is merged into its date in `labels`.
    """
    roles = Roles({name: role for name, role in given.items() if name in labels})
    for role in ("model", "variable", "member", "level", "type", *TIME_ROLES):
        if (names := roles.having(role))[1:]:
            raise ValueError(f"Only one label can have the role {role}, not {' and '.join(names)}.")
    roles.clocks = {} if setting.on_grid else _merge_clocks(labels, given)
    free = {name: label for name, label in labels.items() if given.get(name) in (None, "variable")}
    roles.times = {role: name for name, role in roles.of.items() if role in TIME_ROLES}
    _find_times(labels, free, roles, setting)
    roles.of = {name: role for role, name in roles.times.items()} | roles.of
    free = {name: label for name, label in free.items() if name not in roles.of}
    unshared = {n: a for n, a in free.items() if standard_word(n) not in setting.observed}
    if not roles.first("model"):
        roles.of |= dict.fromkeys(sorted(_stated(unshared, "model"), key=len)[-1:], "model")
    if setting.needs_members:
        _find_members({n: a for n, a in unshared.items() if n not in roles.of}, roles)
    return roles


def _find_members(free: Mapping[str, Label], roles: Roles) -> None:
    """Add the label of the members or of the quantile levels. Rows with a type may have both."""
    has_type, has_ids = roles.first("type"), roles.first("member", "level")
    levels = _stated(free, "level")
    members = sorted(_stated(free, "member"), key=lambda name: -len(free[name].values))
    if has_type:
        members = members or [name for name in free if folded(name) == "parameter"]
        for role, names in (("level", levels), ("member", members)):
            roles.of |= {} if roles.first(role) else dict.fromkeys(names[:1], role)
    elif not has_ids:
        members = [name for name in members if free[name].varies]
        is_level = levels or (members and are_levels(free[members[0]]))
        roles.of |= dict.fromkeys((levels or members)[:1], "level" if is_level else "member")
    if not roles.first("member", "level"):
        levels = [name for name, label in free.items() if are_levels(label)]
        roles.of |= {levels[0]: "level"} if len(levels) == 1 else {}


def _all_match(label: Label, pattern: str) -> bool:
    """Return whether the label's first values match a pattern, apart from any that are missing."""
    if label.values.dtype.kind not in "OMi" or not re.match(pattern, label.example):
        return False
    cells = map(str, label.values[:2000])
    return all(re.match(pattern, cell) or is_missing(cell) for cell in cells)


def _is_clock(label: Label) -> bool:
    """Return whether the label holds times of day, such as 06:30."""
    return agreed_role(label.name) != "lead" and _all_match(label, f"(?i){CLOCK}{ZONE}")


def _merge_clocks(labels: MutableMapping[str, Label], given: Mapping[str, str]) -> dict[str, str]:
    """Merge each time of day into the nearest dates, and return the result for `Roles.clocks`."""
    names, merged = list(labels), dict[str, str]()
    day = r"(?i)(?=.*\d)[\w ,./-]{6,20}(T00:00(:00(\.0+)?)?)?$"
    for place, name in enumerate(names):
        if name not in given and _is_clock(labels[name]):
            for other in (*reversed(names[:place]), *names[place + 1 :]):
                is_unused = other in labels and other not in merged
                if is_unused and _all_match(labels[other], day) and _may_be_days(labels[other]):
                    labels[other], merged[other] = with_clock(labels[other], labels.pop(name)), name
                    break
    return merged


def _may_be_days(label: Label) -> bool:
    try:
        return read_times(label, Dialect(), numbers=False) is not None
    except ValueError:  # The dates are ambiguous, which matters only if they are joined on.
        return True


def _dates(label: Label, dialect: Dialect) -> Times | None:
    """Return the times of a label whose name says nothing, if its values can only be dates."""
    try:
        is_short_number = label.example.isdigit() and len(label.example) < 8
        return None if is_short_number else read_times(label, dialect, numbers=False)
    except ValueError:
        return None


def _find_times(
    labels: Mapping[str, Label], free: Mapping[str, Label], roles: Roles, setting: Setting
) -> None:
    """Add the start, the lead and the valid time to `roles.times`, where there are such labels."""
    times = roles.times
    for role in TIME_ROLES:
        # Of two starts, such as a round's date and each team's own, the round has fewer values.
        names = [name for name in _stated(free, role) if _may_be_a_time(free[name], setting)]
        names.sort(key=lambda name: len(set(free[name].texts)) if role == "start" else 0)
        if names and role not in times:
            times[role] = names[0]
    rest = {n: a for n, a in free.items() if n not in times.values() and not agreed_role(n)}
    dated = [name for name, label in rest.items() if _dates(label.sample(), setting.dialect)]
    plain = sorted((n for n in rest if is_date_name(n)), key=lambda n: n not in dated)[:1]
    if "lead" not in times and (times or dated or plain):
        unshared = (n for n in rest if standard_word(n) not in setting.observed)
        leads = [n for n in unshared if n not in (*dated, *plain) and _holds_durations(rest[n])]
        times |= {"lead": leads[0]} if len(leads) == 1 else {}
    start, lead = (labels.get(times.get(role, "")) for role in ("start", "lead"))
    candidates = plain or [n for n in dated if standard_word(n) in setting.observed] or dated
    if "valid" in times:
        pass
    elif start and lead:
        # If the lead has a unit, the valid time is computed. Otherwise it follows the lead.
        is_computed = read_leads(lead, setting.lead_unit)[1] and not AHEAD.match(lead.example)
        both = group_numbers([start.codes, lead.codes])
        follows_lead = [
            name
            for name in dated
            if determines(both, rest[name].codes)
            and not (lead.varies and determines(start.codes, rest[name].codes))
        ]
        is_valid = len(follows_lead) == 1 and not (is_computed and setting.is_joined)
        times |= {"valid": follows_lead[0]} if is_valid else {}
    elif start:
        is_observed = standard_word(start.name) in setting.observed
        later = [n for n in dated if not is_observed and _precedes(start, rest[n], setting.dialect)]
        later = plain or later
        times |= {"valid": later[0]} if len(later) == 1 else {}
    elif len(candidates) == 1:
        date = rest[candidates[0]]
        is_only_date = len({*dated, *plain}) == 1
        has_choice = lead is not None and (is_only_date or setting.on_grid)
        times[_role_of_date(date, lead, roles, setting) if lead and has_choice else "valid"] = (
            date.name
        )
    elif len(candidates) == 2 and setting.is_joined:
        for first, second in (candidates, candidates[::-1]):
            if _precedes(rest[first], rest[second], setting.dialect):
                times |= {"start": first, "valid": second}
                break
    others = [name for name in dated if name not in times.values()]
    if "valid" in times and "start" not in times:
        valid = labels[times["valid"]]
        earlier = [name for name in others if _precedes(rest[name], valid, setting.dialect)]
        times |= {"start": earlier[0]} if len(earlier) == 1 else {}
    if setting.is_joined and times and not agreed_role(times.get("valid", "")):
        roles.notices += (
            f"{name} holds dates too. If they are the valid times, pass --role {name}=valid."
            for name in others
            if name not in times.values()
        )


def _may_be_a_time(label: Label, setting: Setting) -> bool:
    """Return False for a name such as "run" or "origin" whose values are not dates or years."""
    if not re.fullmatch(_VAGUE_STARTS, folded(label.name)) or "standard_name" in label.attrs:
        return True
    if (as_numbers(label) >= 1000).all():
        return True
    try:
        return read_times(label, setting.dialect) is not None
    except ValueError:
        return True


def _holds_durations(label: Label) -> bool:
    """Return whether the label varies and has a unit of time, or reads like "1 wk ahead"."""
    if AHEAD.match(label.example):
        return True
    if len(label.values) < 2 or not any(map(str.isdigit, label.example)):
        return False
    # Text such as "5 years" is as likely to be an age as a lead.
    has_unit = label.values.dtype.kind == "m" or "units" in label.attrs
    return has_unit and read_leads(label)[1] is not None


def _precedes(first: Label, second: Label, dialect: Dialect) -> bool:
    """Return whether the first label's time is never after the second's, and sometimes before."""
    a, b = _dates(first, dialect), _dates(second, dialect)
    if a is None or b is None or a.local.dtype != b.local.dtype:
        return False
    _, i, j = combinations(first, second)
    return bool((a.utc[i] < b.utc[j]).any() and not (a.utc[i] > b.utc[j]).any())


def _role_of_date(date: Label, lead: Label, roles: Roles, setting: Setting) -> str:
    """Return whether the only date beside a lead is the start or the valid time.

    On a grid it is the start, as in WeatherBench and GRIB. In a table it is the valid time if the
    longest lead has later dates than the shortest.
    """
    if setting.on_grid:
        return "start"
    amounts = read_leads(lead)[0]
    is_observed = standard_word(lead.name) in setting.observed
    if is_observed or not setting.is_joined or not np.nan_to_num(amounts).any():
        return "valid"
    question = f"{date.name} may be the start or the valid date, since there is also {lead.name}"
    if np.nanmin(amounts) == np.nanmax(amounts):
        advice = f"It is taken as the valid date; otherwise pass --role {date.name}=start."
        roles.notices.append(f"{question}. {advice}")
        return "valid"
    read, (_, i, j) = read_times(date, setting.dialect), combinations(date, lead)
    times = as_numbers(date) if read is None else read.utc
    near, far = (times[i[amounts[j] == end]] for end in (np.nanmin(amounts), np.nanmax(amounts)))
    shifts = [(end(far) > end(near), end(far) < end(near)) for end in (np.min, np.max)]
    if any(later for later, _ in shifts) and not any(earlier for _, earlier in shifts):
        return "valid"
    advice = f"pass {role_hint(date.name, 'start')} or --role {date.name}=valid"
    raise file_error(date.locate(0), f"{question}; {advice}")


def are_levels(label: Label) -> bool:
    """Return whether the values are three or more probabilities, symmetric about one half."""
    if not re.match(r"0?[.,]\d|[01]([.,]0*)?$", label.example) or "units" in label.attrs:
        return False
    levels = np.unique(as_numbers(label)[label.is_given])
    return len(levels) > 2 and levels[0] >= 0 and np.allclose(levels + levels[::-1], 1)


def quantile_levels(label: Label) -> np.ndarray:
    """Return the quantile level of each of the label's values, or NaN for a missing value."""
    levels = as_numbers(label)
    if folded(label.name).startswith("percentile") and (levels > 1).any():
        levels = levels / 100
    is_bad = ~((levels >= 0) & (levels <= 1)) & label.is_given
    if is_bad.any() or np.isnan(levels).all():
        cause = f"the levels must lie between 0 and 1, not {label.texts[is_bad.argmax()]!r}"
        advice = f"Divide percentages by 100, or for members pass {role_hint(label.name, 'member')}"
        raise file_error(label.locate(int(is_bad.argmax())), f"{cause}. {advice}", None, label.name)
    return levels.round(9)


def names_a_target(label: Label) -> bool:
    """Return whether the label says which quantity is forecast, and names more than one."""
    is_named = PART_OF in label.attrs or re.fullmatch(
        "target(variable|name)?|variable", folded(label.name)
    )
    if not is_named or AHEAD.match(label.example):
        return False
    # A hub may start a target's name with its horizon.
    return len({text.lstrip("-0123456789 ") for text in label.texts} - {""}) > 1


def leftover(label: Label, observations: str) -> ValueError:
    """Return the error for a label that tells apart forecasts of one and the same observation."""
    name, values = label.name, label.listed() or [""]
    origin = f", which is part of {label.attrs[PART_OF]}," if PART_OF in label.attrs else ""
    return file_error(
        label.locate(len(label.values) - 1),
        f"{name}{origin} has the values {short_list(values)}, but {observations} cannot tell them "
        f"apart. Choose one with --where '{name}={values[0]}', or say what {name} is, as in "
        f"{role_hint(name, 'member')}. Other roles are level, model, lead and description. The "
        "role case scores every value against the same observation",
    )

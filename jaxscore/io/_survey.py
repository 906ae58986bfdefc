"""The reader of the European Central Bank's Survey of Professional Forecasters, and its results.

Pickles refer to `Survey` and `SurveyPanel` by the name of this module, so they must stay here.
"""

import os
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePath
from typing import NamedTuple

import numpy as np

from jaxscore.core.arrays import as_floats
from jaxscore.core.pytree import unchecked
from jaxscore.forecasts.histogram import Histogram
from jaxscore.io._survey_rounds import Answers
from jaxscore.io.survey.rounds import read_round
from jaxscore.io.tables.source import FilePath, file_error, open_zip, read_bytes

Key = tuple[str, str, str, int]


class SurveyPanel(NamedTuple):
    """The survey's forecasts of one variable at one horizon, as a single batch.

    Attributes:
        rounds: The names of the rounds, such as "2021Q3".
        forecasters: The forecasters' identifying numbers.
        targets: The period that each round forecasts, such as "2021Dec".
        present: A mask of shape `(rounds, forecasters)` that is true where there is a histogram.
        forecast: A `Histogram` with batch shape `(rounds, forecasters)`. Where `present` is false,
            its probabilities are NaN, and so is every score.
    """

    rounds: list[str]
    forecasters: list[int]
    targets: list[str]
    present: np.ndarray
    forecast: Histogram


class Survey(Mapping[Key, Histogram]):
    """A mapping from (variable, horizon, round, forecaster) to that forecaster's `Histogram`.

    Attributes:
        rounds: The names of the rounds, from the oldest.
        counts: The number of rows that were dropped or repaired, keyed by cause.
        notices: The same counts as sentences, and a note of any files that were skipped.
    """

    def __init__(
        self,
        rounds: dict[str, dict[tuple[str, str], Answers]],
        counts: Counter[str],
        skipped: list[str],
    ) -> None:
        self._rounds, self.rounds, self.counts = rounds, list(rounds), dict(+counts)
        self.notices = [f"{count:,} {cause}." for cause, count in self.counts.items()]
        if skipped:
            self.notices.append(
                f"Skipped {len(skipped):,} file(s) not named as rounds, such as {skipped[0]}."
            )

    def __getitem__(self, key: Key) -> Histogram:
        try:
            variable, horizon, name, forecaster = key
            answers = self._rounds[name][variable, horizon]
            probs = answers.probs[forecaster]
        except (KeyError, ValueError, TypeError):
            raise KeyError(f"{key!r}; a key looks like {next(iter(self), None)!r}") from None
        return Histogram(answers.edges, probs)

    def __iter__(self) -> Iterator[Key]:
        for name, questions in self._rounds.items():
            for (variable, horizon), answers in questions.items():
                yield from ((variable, horizon, name, who) for who in answers.probs)

    def __len__(self) -> int:
        return sum(len(a.probs) for questions in self._rounds.values() for a in questions.values())

    def __repr__(self) -> str:
        extent = f"{len(self.rounds)} rounds, {self.rounds[0]} to {self.rounds[-1]}"
        return "\n".join([f"ECB survey: {len(self):,} histograms in {extent}.", *self.notices])

    def panel(self, variable: str, horizon: str = "year_ahead") -> SurveyPanel:
        """Return all the forecasts of one variable at one horizon as a single batch.

        The bins differ between rounds, so rounds with fewer bins are padded with empty ones.

        Args:
            variable: The variable, such as "inflation". `read_ecb_spf` lists the choices.
            horizon: The horizon, such as "year_ahead". `read_ecb_spf` lists the choices.

        Returns:
            A `SurveyPanel` of the rounds that ask this question. Its forecast has batch shape
            `(rounds, forecasters)`.
        """
        key = variable, horizon
        asked = {name: answers[key] for name, answers in self._rounds.items() if key in answers}
        if not asked:
            keys = [key for questions in self._rounds.values() for key in questions]
            raise ValueError(
                f"No round asks for {variable!r} at {horizon!r}. The variables are "
                f"{sorted({v for v, _ in keys})}, and the horizons {sorted({h for _, h in keys})}."
            )
        forecasters = sorted({who for answers in asked.values() for who in answers.probs})
        size = max(len(answers.edges) for answers in asked.values())
        padded = [np.pad(a.edges, (0, size - len(a.edges)), "edge") for a in asked.values()]
        edges = np.array(padded)
        probs = np.full((len(asked), len(forecasters), size - 1), np.nan)
        for row, answers in zip(probs, asked.values(), strict=True):
            for who, own in answers.probs.items():
                row[forecasters.index(who)] = np.r_[own, np.zeros(size - 1 - len(own))]
        fields = {"edges": as_floats(edges[:, None], "edges"), "probs": as_floats(probs, "probs")}
        # The constructor is bypassed because it would reject the NaN probabilities.
        forecast = unchecked(Histogram, **fields)
        targets = [answers.target for answers in asked.values()]
        return SurveyPanel(list(asked), forecasters, targets, ~np.isnan(probs[..., 0]), forecast)


def read_ecb_spf(path: FilePath, *, end_width: float = 0.5) -> Survey:
    """Read the individual forecasts of the ECB's Survey of Professional Forecasters (SPF).

    In each quarterly round, the European Central Bank (ECB) asks every forecaster for histograms.
    The variables are "inflation", "core_inflation", "gdp" and "unemployment". The horizons are
    "year_ahead", "two_years_ahead", "five_years_ahead", "current_year", "next_year",
    "year_after_next" and "long_term".

    Args:
        path: The zip file as it is published, a folder of files with names like `2021Q3.csv`, or
            one such file.
        end_width: The width, in percentage points, that is given to the two open-ended bins.

    Returns:
        A mapping in which `survey["inflation", "year_ahead", "2021Q3", 16]` is forecaster 16's
        `Histogram`. `survey.panel("inflation")` returns all the histograms for that variable, with
        batch shape `(rounds, forecasters)`.

    >>> import pathlib, tempfile
    >>> lines = "GROWTH EXPECTATIONS", "TARGET_PERIOD,FCT_SOURCE,POINT,T0_0,F0_0", "2022Q1,7,,25,75"
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "2021Q3.csv").write_text("\\n".join(lines))
    ...     print(read_ecb_spf(folder)["gdp", "year_ahead", "2021Q3", 7].cdf(0))
    0.25
    """
    if not 0 < end_width < np.inf:
        raise ValueError(f"end_width must be positive and finite, not {end_width}.")
    rounds, sources, counts, skipped = {}, dict[str, str](), Counter[str](), list[str]()
    for name, source, data in _round_files(Path(path), skipped):
        if sources.setdefault(name, source) != source:
            raise file_error(source, f"round {name} is also in {sources[name]}; remove one")
        rounds[name] = read_round(data, source, int(name[:4]), end_width, counts)
    if not rounds:
        raise file_error(os.fspath(path), "no file is named as a round, such as 2021Q3.csv")
    return Survey(dict(sorted(rounds.items())), counts, skipped)


def _round_files(path: Path, skipped: list[str]) -> Iterator[tuple[str, str, bytes]]:
    """Yield each round's name, its file's name and its bytes, from a zip, a folder or one file.

    The names of files that are not named as rounds are added to `skipped`.
    """

    def round_of(file: str) -> str | None:
        name = PurePath(file).name
        found = re.search(r"((?:19|20)\d\d)[-_ ]?q([1-4]).*\.(csv|tsv|txt|gz|xlsx)$", name.lower())
        if name.startswith((".", "~$")):  # File managers and editors leave such files behind.
            return None
        if found is None:
            skipped.append(name)
        return found and f"{found[1]}Q{found[2]}"

    if path.suffix.lower() == ".zip" and not path.is_dir():
        with open_zip(path, str(path)) as archive:
            for member in archive.infolist():
                if not member.is_dir() and (name := round_of(member.filename)):
                    source = f"{path}/{member.filename}"
                    try:
                        yield name, source, archive.read(member)
                    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
                        raise file_error(source, f"it cannot be unpacked ({error})") from None
        return
    path.stat()  # This raises an error if the path does not exist.
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if file.is_file() and (name := round_of(file.name)):
            yield name, str(file), read_bytes(file)

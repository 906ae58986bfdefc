"""The result of `verify`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Report:
    """The scores of an archive of forecasts. Printing it shows what `jaxscore score` prints.

    Args:
        cases: One row per model and case, with the case's labels, its scores, and in `skipped` the
            reason why it has none. It has a column `model` if there are several models.
        summary: One row per score and model, and per group if there are groups. The columns `mean`,
            `standard_error` and `cases` are for all the cases that the model has. `relative_skill`
            compares it with every model on the cases that each pair shares, and
            `scaled_relative_skill` divides that by the reference model's. `shared_mean`,
            `shared_standard_error`, `shared_cases`, `skill` and `pvalue` are for the cases that all
            the models share. In the rows for all groups together, each group label is "(all)".
        notices: What the reader chose, merged or skipped, as sentences.
        roles: One row per column, dimension or coordinate, with its `source`, `label` and `role`.
        skipped: The number of skipped `cases` for each `model` and `cause`.
        text: The report as the command prints it, without the notices.

    >>> import pandas as pd
    >>> from jaxscore.verification import verify
    >>> table = pd.DataFrame({"obs": [2, None], "m1": [1, 1], "m2": [3, 3]})
    >>> print(verify(table, members="m*").skipped.to_string(index=False))
        model                 cause  cases
    forecasts a missing observation      1
    """

    cases: "pd.DataFrame"
    summary: "pd.DataFrame"
    notices: list[str]
    roles: "pd.DataFrame"
    skipped: "pd.DataFrame"
    text: str

    def __repr__(self) -> str:
        return self.text

"""Draws the picture of an archive's scores. It needs matplotlib, so it is imported on demand."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxscore.core.text import printable
from jaxscore.io._figures import MOST_PANELS, panels
from jaxscore.io.tables.source import FilePath
from jaxscore.plot import rank_histogram, scores_by_group
from jaxscore.plot._calibration import quantile_coverage
from jaxscore.plot._style import plain
from jaxscore.verification._case_scores import is_a_score
from jaxscore.verification._summary import Row
from jaxscore.verification._tally import Tally


def draw_scores(path: FilePath, tally: Tally, rows: Sequence[Row]) -> None:
    """Draw each score by group, then the coverage of the quantiles and the rank histograms."""
    by, cluster, _ = tally.grouping
    scores = {name: one for name, one in tally.totals().items() if is_a_score(name)}
    counts = tally.calibration.items()
    ranks = [(model, n) for (model, levels), n in counts if levels is None][:MOST_PANELS]
    quantiles = {
        model: (levels, n[0] / np.maximum(n[1], 1)) for (model, levels), n in counts if levels
    }
    total = len(scores) + bool(quantiles) + len(ranks)
    height = max(3.6, 1 + 0.22 * len(tally.scored))  # A legend has one line per model.
    with panels(path, -(-total // 2), 2, height=height) as grid:
        axes = iter(grid.flat)
        for (score, totals), ax in zip(scores.items(), axes, strict=False):
            if totals.shares_too_few:
                skills = {row.model: row.relative_skill for row in rows if row.score == score}
                _relative_skills(ax, skills)  # The last rows are those for all the groups.
                ax.set_title(f"{score}: relative skill")
                continue
            weights, clusters = totals.sampling(cluster)
            groups, label = _axis_labels(totals.labels[by]), ", ".join(by) or " "
            scores_by_group(
                totals.means, groups, cluster=clusters, case_weights=weights, label=label, ax=ax
            )
            ax.set_title(f"{score}, with 95% intervals")
        if quantiles:
            quantile_coverage(next(axes), quantiles)
        for (model, histogram), ax in zip(ranks, axes, strict=False):
            plain(rank_histogram(histogram, ax=ax).title, f"Ranks: {model}")
        for ax in axes:
            ax.remove()


def _relative_skills(ax: Axes, skills: Mapping[str, float]) -> None:
    """Draw one point per model, with the best at the top."""
    ranked = pd.Series(skills).sort_values(ascending=False, na_position="first")
    ax.axvline(1, color="0.6", linewidth=1)
    ax.plot(ranked.to_numpy(), range(len(ranked)), "o")
    ax.set_yticks(range(len(ranked)), [*map(printable, ranked.index)], parse_math=False)
    ax.set(xlabel="Relative skill; lower is better", ylim=(-0.5, len(ranked) - 0.5))


def _axis_labels(labels: pd.DataFrame) -> np.ndarray:
    """Return numbers or times if there is one label and it holds those, and otherwise text."""
    if len(labels.columns) == 1 and not (label := labels.iloc[:, 0]).isna().any():
        numbers = label if label.dtype.kind in "mM" else pd.to_numeric(label, errors="coerce")
        if not numbers.isna().any():
            return numbers.to_numpy()
    return np.array([", ".join(map(str, row)) or "All cases" for row in labels.to_numpy(object)])

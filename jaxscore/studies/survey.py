"""Compares fitted pools of survey forecasts with their average, as in the paper's section 6.1."""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxscore import kernels, weights
from jaxscore.comparison.diebold_mariano import diebold_mariano
from jaxscore.fitting.combine import rolling_combine
from jaxscore.forecasts.histogram import Histogram
from jaxscore.scores.l2 import l2_score

KERNELS = {"DQS'": kernels.Dirac(), "CRPS'": kernels.Heaviside()}


class Experts(NamedTuple):
    """The forecasters who answer regularly, and their probabilities with the gaps filled in."""

    kept: np.ndarray  # a mask over all the forecasters
    probs: np.ndarray  # (rounds, kept, bins)
    filled: int  # the number of missing forecasts that were filled in


class Panel(NamedTuple):
    """The experts' histograms and the outcome, for each round of the survey."""

    edges: np.ndarray  # (rounds, bins + 1)
    probs: np.ndarray  # (rounds, experts, bins)
    y: np.ndarray  # (rounds,)
    average: np.ndarray  # each expert's weight in the simple average


class Variable(NamedTuple):
    """One variable of the survey: its panel, and the labels of the panel's rounds and experts."""

    panel: Panel
    rounds: np.ndarray
    forecasters: np.ndarray
    filled: int  # the number of missing forecasts that were filled in


class PoolResults(NamedTuple):
    """Each pool's mean score minus the simple average's, and the weights of the pools."""

    difference: np.ndarray  # (scores fitted, scores judged)
    pvalue: np.ndarray  # of the one-sided Diebold-Mariano test that the pool is better
    weights: np.ndarray  # (scores fitted, rounds, experts), without the padding


def regular_experts(probs: np.ndarray, most_missing: int) -> Experts:
    """Keep the forecasters who miss at most `most_missing` rounds, and fill in their gaps.

    A gap is filled with the mean of the kept forecasters who answered in that round. If none of
    them answered, it is filled with the mean of everyone who did.
    """
    missing = np.isnan(probs[..., 0])
    kept = missing.sum(0) <= most_missing
    donors = ~missing & (kept | missing[:, kept].all(1, keepdims=True))
    mean = np.where(donors[..., None], probs, 0).sum(1) / donors.sum(1)[:, None]
    filled = np.where(missing[..., None], mean[:, None], probs)
    return Experts(kept, filled[:, kept], int(missing[:, kept].sum()))


def pad_to_one_shape(panels: list[Panel]) -> list[Panel]:
    """Pad the panels to one shape, so that they share their compiled code.

    The padding is empty bins and copies of the last expert, which change no pool.
    """
    experts, bins = np.max([panel.probs.shape[1:] for panel in panels], 0)

    def padded(panel: Panel) -> Panel:
        _, own_experts, own_bins = panel.probs.shape
        probs = np.pad(panel.probs, ((0, 0), (0, experts - own_experts), (0, 0)), "edge")
        return panel._replace(
            edges=np.pad(panel.edges, ((0, 0), (0, bins - own_bins)), "edge"),
            probs=np.pad(probs, ((0, 0), (0, 0), (0, bins - own_bins))),
            average=np.pad(panel.average, (0, experts - own_experts)),
        )

    return list(map(padded, panels))


def compare_pools(panel: Panel, window: int, delay: int, horizon: int) -> PoolResults:
    """Fit a rolling pool by each score, and test it against the simple average by each score.

    The weight function h is uniform over the range of all the outcomes, as in the paper.
    """
    edges, probs, y, average = panel
    h, later = weights.Uniform(y.min(), y.max()), slice(window + delay, None)
    experts = [Histogram(edges, expert) for expert in probs.swapaxes(0, 1)]
    pool = partial(rolling_combine, experts, y, window=window, delay=delay, weight=h, reduced=True)
    fitted = [pool(kernel=kernel).weights for kernel in KERNELS.values()]
    # A round's experts share their bins, so their pool is a histogram too.
    pooled = np.einsum(
        "mtn,tnk->mtk", np.stack([np.broadcast_to(average, fitted[0].shape), *fitted]), probs[later]
    )
    pools = Histogram(edges[later], pooled)
    scores = np.stack(
        [l2_score(pools, y[later], kernel=k, weight=h, reduced=True) for k in KERNELS.values()], 1
    )
    test = diebold_mariano(scores[1:], scores[:1], horizon=horizon, alternative="less")
    count = np.count_nonzero(average)
    # The padding copies the last expert, so the weights of the copies are added to that expert's.
    unpadded = np.add.reduceat(np.stack(fitted), range(count), axis=-1)
    return PoolResults(np.asarray(test.difference), np.asarray(test.pvalue), unpadded)

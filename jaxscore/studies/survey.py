"""The paper's section 6.1: pools of survey forecasts against their simple average."""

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
    kept: np.ndarray  # which of the forecasters
    probs: np.ndarray  # (rounds, kept, bins)
    filled: int


class Panel(NamedTuple):
    edges: np.ndarray  # (rounds, bins + 1)
    probs: np.ndarray  # (rounds, experts, bins)
    y: np.ndarray
    average: np.ndarray  # each expert's weight in the simple average


class Gaps(NamedTuple):
    """The pool's mean score less the simple average's, by the score fitted and the score judged."""

    difference: np.ndarray
    pvalue: np.ndarray
    weights: np.ndarray  # (scores fitted, rounds, experts), without the padding


def regular_experts(probs: np.ndarray, most_missing: int) -> Experts:
    """A gap is filled by the mean of the others kept or, if none of them answered, of all."""
    missing = np.isnan(probs[..., 0])
    kept = missing.sum(0) <= most_missing
    donors = ~missing & (kept | missing[:, kept].all(1, keepdims=True))
    mean = np.where(donors[..., None], probs, 0).sum(1) / donors.sum(1)[:, None]
    filled = np.where(missing[..., None], mean[:, None], probs)
    return Experts(kept, filled[:, kept], int(missing[:, kept].sum()))


def of_one_shape(panels: list[Panel]) -> list[Panel]:
    """With empty bins and copies of an expert, which change no pool, so that they compile once."""
    experts, bins = np.max([panel.probs.shape[1:] for panel in panels], 0)

    def padded(panel: Panel) -> Panel:
        _, own, used = panel.probs.shape
        probs = np.pad(panel.probs, ((0, 0), (0, experts - own), (0, 0)), "edge")
        return panel._replace(
            edges=np.pad(panel.edges, ((0, 0), (0, bins - used)), "edge"),
            probs=np.pad(probs, ((0, 0), (0, 0), (0, bins - used))),
            average=np.pad(panel.average, (0, experts - own)),
        )

    return list(map(padded, panels))


def gaps(panel: Panel, window: int, delay: int, horizon: int) -> Gaps:
    """h is uniform over the range of all the outcomes, as in the paper."""
    edges, probs, y, average = panel
    h, later = weights.Uniform(y.min(), y.max()), slice(window + delay, None)
    experts = [Histogram(edges, own) for own in probs.swapaxes(0, 1)]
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
    weights_of = np.add.reduceat(np.stack(fitted), range(count), axis=-1)  # copies are the last's
    return Gaps(np.asarray(test.difference), np.asarray(test.pvalue), weights_of)

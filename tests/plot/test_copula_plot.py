"""The level curves of a copula, read back from their artists."""

import numpy as np
import pandas as pd
import pytest

import jaxscore as js
from jaxscore import plot

pytestmark = pytest.mark.slow


def test_both_curves_lie_at_their_level():
    u = np.random.default_rng(0).uniform(size=(3000, 2)) ** [1, 2]  # their CDF is u √v
    data = pd.DataFrame(np.vstack([u, [np.nan, 0.5]]), columns=["Market", "Bank"])
    ax = plot.copula(js.copulas.Rotated(js.copulas.Clayton(2), 90), data, levels=0.3)
    ax.figure.canvas.draw()
    dots, empirical, fitted = ax.collections
    assert (len(dots.get_offsets()), ax.get_xlabel()) == (3000, "Market")
    x, y = empirical.get_paths()[0].vertices.T
    np.testing.assert_allclose(x * np.sqrt(y), 0.3, atol=0.025)
    x, y = np.minimum(fitted.get_paths()[0].vertices.T, 1 - 1e-12)
    np.testing.assert_allclose(y - ((1 - x) ** -2 + y**-2 - 1) ** -0.5, 0.3, atol=1e-4)


def test_bad_input():
    with pytest.raises(ValueError, match="pseudo_observations"):
        plot.copula(js.copulas.Clayton(2), [[0.5, 3.0]])
    with pytest.raises(ValueError, match="single copula"):
        plot.copula(js.copulas.Clayton([1, 2]))
    with pytest.raises(TypeError, match="not Normal"):
        plot.copula(js.Normal(0, 1))

"""Seeded compositions of a family, a wrapper, a score, a JAX transformation and a precision."""

import jax
import numpy as np
import pytest

from tests.compositions import Composition
from tests.helpers import exhaustive

pytestmark = pytest.mark.slow

CASES = 12


def _scores(composition, transform, cases):
    def build(columns):
        return composition.forecast(*columns[:4])

    def whole(columns):
        return composition.scored(build(columns), *columns[4:])

    def of_a_stack(stack):
        return composition.scored(stack(build), *cases.T[4:])

    return {
        "eager": lambda: whole(cases.T),
        "jit": lambda: jax.jit(whole)(cases.T),
        "vmap": lambda: jax.vmap(whole)(cases),
        "from vmap": lambda: of_a_stack(lambda fn: jax.vmap(fn)(cases)),
        "from scan": lambda: of_a_stack(lambda fn: jax.lax.map(fn, cases)),
    }[transform]()


def _drawn(seed):
    rng = np.random.default_rng(seed)
    composition = Composition.drawn(rng)
    return rng, composition, np.array([composition.case(rng) for _ in range(CASES)])


def _seeds(usual, most):
    return [*range(usual), *map(exhaustive, range(usual, most))]


@pytest.mark.parametrize("seed", _seeds(30, 200))
def test_values_agree_with_scipy(seed):
    rng, composition, cases = _drawn(seed)
    transform = str(rng.choice(["eager", "jit", "vmap", "from vmap", "from scan"]))
    cases = cases.astype(dtype := rng.choice([np.float32, np.float64]))
    wanted = np.array([composition.wanted(case) for case in cases])
    # A few units in the last place of each input are as much as any method can promise.
    rounding = 4 * np.finfo(dtype).eps * np.eye(6)
    moved = [[composition.wanted(case * (1 + row)) for row in rounding[:3]] for case in cases]
    allowed = np.abs(np.array(moved) - wanted[:, None]).sum(1)
    size = np.abs(wanted) + {"log": 1, "brier": 1e-3}.get(composition.score, 0)
    allowed += (1e-6 if dtype == np.float64 else 2e-4) * size
    if composition.score == "threshold crps" and composition.family in (
        "Poisson",
        "NegativeBinomial",
    ):
        # The manual allows 1e-6 of a sum's terms. For a count these are about the score's root.
        allowed += 1e-6 * np.sqrt(wanted) * (dtype == np.float32)
    got = _scores(composition, transform, cases)
    assert got.dtype == dtype
    wrong = ~((np.abs(np.asarray(got) - wanted) <= allowed) | (np.asarray(got) == wanted))
    assert not wrong.any(), (
        composition,
        transform,
        cases[wrong],
        np.asarray(got)[wrong],
        wanted[wrong],
    )


@pytest.mark.parametrize("seed", _seeds(12, 100))
def test_gradients_agree_with_differences_of_scipy(seed):
    rng, composition, cases = _drawn(1000 + seed)
    gradient = jax.jit(
        jax.grad(lambda a: composition.scored(composition.forecast(*a[:4]), *a[4:]).sum())
    )
    for case, found in zip(cases, np.asarray(gradient(cases.T)).T, strict=True):
        direction = rng.normal(size=3) * case[[0, 2, 2]]
        value, gradient = composition.wanted(case), found[:3] @ direction
        ahead, behind = (
            np.array([composition.wanted(case + np.pad(t * direction, (0, 3))) for t in steps])
            for steps in ([1e-6, 2e-6], [-1e-6, -2e-6])
        )
        near, far = (ahead - behind) / [2e-6, 4e-6]
        allowed = 1e-4 * (np.abs(found[:3] * direction).sum() + abs(value)) + 2 * abs(near - far)
        assert np.isfinite(found).all(), (composition, case)
        assert not np.isfinite(allowed) or abs(gradient - near) <= allowed, (
            composition,
            case,
            gradient,
            near,
        )

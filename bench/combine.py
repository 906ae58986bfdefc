"""Times the fitting of linear pools against SciPy's SLSQP, and measures their memory.

Run `python -m bench.combine [SECTION ...]`.
"""

import jax
import numpy as np
from scipy import optimize, stats

import jaxscore as js
from bench.timing import in_a_new_process, main, race, report

WINDOW, WINDOWS, EXPERTS = 100, 1000, 20
_OPTIONS = {"kernel": js.kernels.Dirac()}


def _panel(periods: int, experts: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    signal = rng.normal(size=periods)
    loc = signal + rng.normal(size=(experts, periods)) * rng.uniform(0.3, 1, (experts, 1))
    scale = np.broadcast_to(rng.uniform(0.5, 1.5, (experts, 1)), loc.shape)
    return loc, scale, signal + rng.normal(size=periods)


def _programmes(loc: np.ndarray, scale: np.ndarray, y: np.ndarray) -> list[tuple[np.ndarray, ...]]:
    """Return the paper's B and c in each window, for the quadratic score of normal experts."""
    gram = stats.norm.pdf(loc[:, None], loc, np.hypot(scale[:, None], scale))
    linear = -2 * stats.norm.pdf(y, loc, scale)
    spans = (slice(i, i + WINDOW) for i in range(WINDOWS))
    return [(gram[..., span].mean(-1), linear[:, span].mean(-1)) for span in spans]


def _slsqp(gram: np.ndarray, linear: np.ndarray) -> np.ndarray:
    ones = np.ones(len(linear))
    return optimize.minimize(
        lambda w: (w @ gram @ w + linear @ w, 2 * gram @ w + linear),
        ones / len(ones),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * len(ones),
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1, "jac": lambda w: ones},
    ).x


def rolling() -> None:
    loc, scale, y = _panel(WINDOW + WINDOWS, EXPERTS)
    experts, programmes = list(map(js.Normal, loc, scale)), _programmes(loc, scale, y)
    calls = (
        lambda: js.rolling_combine(experts, y, window=WINDOW, **_OPTIONS).weights,
        lambda: [_slsqp(*programme) for programme in programmes],
    )
    ours, theirs = race(*calls)
    own, other = (
        np.array(
            [w @ b @ w + c @ w for w, (b, c) in zip(np.array(call()), programmes, strict=True)]
        )
        for call in calls
    )
    note = f"objective {(own - other).max():+.1e} at worst, {np.median(own - other):+.1e} typically"
    report(f"{WINDOWS:,} windows of {EXPERTS} experts", ours, [theirs.best], note)


def large_pool(is_rolling: bool) -> None:
    loc, scale, y = _panel(10_000, 100)
    experts = list(map(js.Normal, loc, scale))
    if is_rolling:
        js.rolling_combine(experts, y, window=250, **_OPTIONS).weights.block_until_ready()
    else:
        js.combine(experts, y, **_OPTIONS).weights.block_until_ready()


def memory() -> None:
    for name, is_rolling in (("combine", False), ("rolling_combine", True)):
        print(f"{name}, 100 experts, 10,000 periods: {in_a_new_process(large_pool, is_rolling)}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main({"rolling": [rolling], "memory": [memory]})

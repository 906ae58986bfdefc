"""Times the diagnostics and the outcome-weighted scores against their peers.

Run `python -m bench.verification [SECTION ...]`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import scoringrules as sr
import xarray as xr
from scores.plotdata import rank_histogram
from scores.probability import brier_score_for_ensemble

import jaxscore as js
from bench.timing import in_a_new_process, main, race, report


def _data(*shape: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    return rng.normal(size=shape), rng.normal(size=(shape[0], *shape[2:]))


def _against(work: str, ours: Callable[..., Any], data: Any, *peers: Callable[[], Any]) -> None:
    """Time a function jitted on the device, and eagerly from NumPy, against the fastest peer."""
    jitted = partial(jax.jit(ours), *jax.device_put(data))
    own, eager, *theirs = race(jitted, partial(ours, *data), *peers, seconds=5)
    best, gap = min(one.best for one in theirs), np.nanmax(np.abs(np.ravel(peers[0]()) - jitted()))
    report(work, own, [best], f"eager {best / eager.best:.1f}x; they differ by {gap:.0e}")


def _ranks(x: Any, y: Any) -> jax.Array:
    return js.calibration.rank_histogram(js.Ensemble(x), y) / len(y)


def _brier(x: Any, y: Any) -> jax.Array:
    return js.brier_score(js.Ensemble(x), y, threshold=0.5, upper=True, fair=True)


def diagnostics() -> None:
    data = _data(10**6, 50)
    labelled = xr.DataArray(data[0], dims=["case", "member"]), xr.DataArray(data[1], dims="case")
    _against("Rank histogram", _ranks, data, lambda: rank_histogram(*labelled, "member").values)
    peer = partial(brier_score_for_ensemble, *labelled, "member", [0.5], preserve_dims="all")
    _against("Fair Brier score", _brier, data, lambda: peer().values)


def _rising(z: Any) -> Any:
    return (1 + z / (1 + abs(z))) / 2


def _of_first(z: Any) -> Any:
    return _rising(z[..., 0])


def _weighted_crps(x: Any, y: Any) -> jax.Array:
    return js.outcome_weighted(js.crps, js.Ensemble(x), y, emphasis=_rising)


def _weighted_energy(x: Any, y: Any) -> jax.Array:
    return js.outcome_weighted(js.energy_score, js.MultivariateEnsemble(x), y, emphasis=_of_first)


def outcome_weighted() -> None:
    for work, ours, peer, data in (
        ("CRPS", _weighted_crps, partial(sr.owcrps_ensemble, w_func=_rising), _data(50_000, 50)),
        (
            "energy",
            _weighted_energy,
            partial(sr.owes_ensemble, w_func=_of_first),
            _data(10_000, 50, 2),
        ),
    ):
        numba = partial(peer, *data[::-1], backend="numba")
        eager = partial(peer, *jax.device_put(data[::-1]), backend="jax")  # its checks rule out jit
        _against(f"Outcome-weighted {work}, {data[0].shape}", ours, data, numba, eager)


def _on_new_data(fn: Callable[..., Any], *shape: int) -> jax.Array:
    return fn(*_data(*shape))


def memory() -> None:
    for fn in (_ranks, _brier, _weighted_crps):
        for shape in ((200_000, 50), (1000, 10_000)):
            print(f"{fn.__name__[1:]}, {shape}: {in_a_new_process(_on_new_data, fn, *shape)}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main({"diagnostics": [diagnostics], "weighted": [outcome_weighted], "memory": [memory]})

import gc
import importlib
import os
import sys
from collections import Counter
from importlib.metadata import version
from pathlib import Path

import jax
import pytest

from tests import shapes

shapes.enforce()

# The suite's time is nearly all compilation. JAX 0.10 has an older code generator that takes
# half as long, and tests with the same shapes share one executable through the cache.
if version("jaxlib").startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parent / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
jax.config.update("jax_include_full_tracebacks_in_locations", False)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

gc.set_threshold(50_000, 20, 100)  # tracing makes many objects, and few of them are garbage


_SAMPLED_ONE_IN = 5  # odd, so that the sample alternates between two dtypes or two devices


@pytest.hookimpl(tryfirst=True)  # before `-m` selects by these marks
def pytest_collection_modifyitems(items):
    """`make test` samples each slow test's parameters, and `make release-check` runs the rest."""
    seen = Counter()
    for item in items:
        if item.nodeid.startswith(("jaxscore/risk", "jaxscore/plot", "jaxscore/fitting")):
            item.add_marker(pytest.mark.slow)
        marks, test = {mark.name for mark in item.iter_markers()}, item.nodeid.partition("[")[0]
        if "slow" in marks and not marks & {"release", "exhaustive"}:
            if seen[test] % _SAMPLED_ONE_IN:
                item.add_marker(pytest.mark.release)
            seen[test] += 1


@pytest.fixture(autouse=True)
def _js_in_docstrings(doctest_namespace):
    doctest_namespace["js"] = importlib.import_module("jaxscore")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Hundreds of live executables would exhaust the process's memory maps."""
    yield
    jax.clear_caches()

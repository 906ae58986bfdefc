"""The README, the manual and the notebooks run."""

import copy
import os
import re
import subprocess
import sys
from importlib import import_module
from inspect import ismodule, signature
from pathlib import Path

import jax
import nbclient
import nbformat
import numpy as np
import pytest
import scoringrules

import jaxscore as js

ROOT = Path(__file__).parent.parent


def _run(page):
    examples = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    names = {}
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):  # which optax needs
        for example in examples:
            exec(example, names)
    return names


def test_the_readme_prints_what_it_says(capsys):
    _run(ROOT / "README.md")
    said = re.findall(
        r"^print\(.*# (.*)$", (ROOT / "README.md").read_text(encoding="utf-8"), re.MULTILINE
    )
    printed = capsys.readouterr().out.splitlines()
    assert len(printed) == len(said) > 0
    for lines in zip(printed, said, strict=True):
        got, wanted = (np.array(re.findall(r"-?\d+\.\d+", line), float) for line in lines)
        np.testing.assert_allclose(got, wanted, rtol=0, atol=5e-5)


@pytest.mark.release
@pytest.mark.parametrize(
    "page",
    [
        p
        for p in sorted((ROOT / "docs").glob("*.md"))
        if "```python" in p.read_text(encoding="utf-8")
    ],
    ids=lambda page: page.stem,
)
def test_the_manual_s_examples(page):
    assert "js" in _run(page)


@pytest.mark.release
def test_the_manual_s_translations_from_scoringrules():
    y, loc, scale, w = 0.3, np.array([0.0, 1.0]), np.array([1.0, 2.0]), np.array([0.4, 0.6])
    gaussian = js.l2_score(js.Ensemble(loc), y, kernel=js.kernels.Gaussian(0.5**0.5))
    for ours, name, arguments in (
        (js.crps(js.Normal(loc, scale), y), "crps_normal", (loc, scale)),
        (js.crps(js.StudentT(5, loc, scale), y), "crps_t", (5.0, loc, scale)),
        (js.crps(js.Mixture(w, js.Normal(loc, scale)), y), "crps_mixnorm", (loc, scale, w)),
        (js.log_score(js.Normal(loc, scale), y), "logs_normal", (loc, scale)),
        (js.quantile_score(loc, y, level=0.2), "quantile_score", (loc, 0.2)),
        (js.crps(js.NegativeBinomial(3 * (1 - w) / w, 3), y), "crps_negbinom", (3, w)),
        (js.crps(js.Censored(js.Gamma(2, scale, -0.5), low=0), y), "crps_csg0", (2, 1 / scale)),
        (js.crps(js.SkewStudentT(np.inf, 2, loc, 2), y), "crps_2pnormal", (1, 4, loc)),
        (gaussian * np.sqrt(np.pi / 2), "gksuv_ensemble", (loc,)),
    ):
        options = {"shift": 0.5} if name == "crps_csg0" else {}
        theirs = getattr(scoringrules, name)(y, *arguments, **options, backend="numpy")
        np.testing.assert_allclose(ours, theirs, rtol=1e-10)


def test_the_manual_places_every_function_of_scoringrules():
    named = set(re.findall(r"`(\w+)", (ROOT / "docs" / "switching.md").read_text(encoding="utf-8")))
    placed = named | {f"{score}_{name}" for score in ("crps", "logs") for name in named}
    assert set(scoringrules.__all__) - placed == set()


def _public():
    def listed(module):
        for name in module.__all__:
            value = getattr(module, name)
            yield from listed(value) if ismodule(value) else [(f"{module.__name__}.{name}", value)]

    modules = (
        "jaxscore",
        "jaxscore.io",
        "jaxscore.plot",
        "jaxscore.verification",
        "jaxscore.xarray",
    )
    return dict(pair for name in modules for pair in listed(import_module(name)))


def test_every_public_name_has_an_example():
    assert [name for name, value in _public().items() if ">>>" not in value.__doc__] == []


def test_every_public_argument_is_described():
    def lacking(value):
        is_a_class = isinstance(value, type) and not issubclass(value, tuple)
        named = set(signature(value.__init__ if is_a_class else value).parameters)
        named -= {"self", "args", "kwargs"}
        return [name for name in named if not re.search(rf"^ +{name}: ", value.__doc__, re.M)]

    assert {name: lacking(value) for name, value in _public().items() if lacking(value)} == {}


@pytest.mark.release
def test_the_site_builds_strictly_and_lists_every_public_name(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    pages = "".join(page.read_text(encoding="utf-8") for page in (tmp_path / "api").iterdir())
    assert [name for name in _public() if f'id="{name}"' not in pages] == []


@pytest.mark.release
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_a_notebook_runs_and_draws_what_it_has_stored(path, monkeypatch):
    def outputs(notebook):
        every = (output for cell in notebook.cells for output in cell.get("outputs", []))
        return sum("image/png" in output.get("data", {}) for output in every)

    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    stored = nbformat.read(path, 4)
    assert all(cell.execution_count for cell in stored.cells if cell.cell_type == "code")
    assert outputs(nbclient.execute(copy.deepcopy(stored), timeout=900)) == outputs(stored)

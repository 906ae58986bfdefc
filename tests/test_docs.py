"""The README, the manual and the notebooks run, and show what they print."""

import copy
import html
import os
import re
import subprocess
import sys
import textwrap
from importlib import import_module
from inspect import ismodule, signature
from pathlib import Path

import jax
import nbclient
import nbformat
import numpy as np
import pytest
import scoringrules
from mkdocs.commands.build import build
from mkdocs.config import load_config
from mkdocs.exceptions import Abort

import jaxscore as js
from tests.shown import agree, outputs_of

ROOT = Path(__file__).parent.parent


def _wrong_outputs(page):
    """Run a page's examples, and return a message for each output that it shows wrongly."""
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):  # which optax needs
        return [
            f"Line {line} shows\n{shown}\nbut prints\n{printed}"
            for line, shown, printed in outputs_of(page)
            if not agree(shown, printed)
        ]


def _pages():
    yield pytest.param(ROOT / "README.md", id="README")
    for page in sorted((ROOT / "docs").rglob("*.md")):
        if "```python" in page.read_text(encoding="utf-8"):
            name = page.relative_to(ROOT / "docs").with_suffix("").as_posix()
            yield pytest.param(page, id=name, marks=pytest.mark.release)


@pytest.mark.parametrize("page", list(_pages()))
def test_a_page_s_examples_print_what_it_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # an example may write files
    if wrong := _wrong_outputs(page.read_text(encoding="utf-8")):
        pytest.fail("\n\n".join(wrong), pytrace=False)


@pytest.mark.parametrize(
    ("example", "is_right"),
    [
        ("print(x)\n# 2", True),
        ("print(x)  # 2", True),
        ("print(x)  # a remark\n# 2", True),
        ("print('#', x)  # # 2", True),
        ("for i in range(x):\n    print(i, end='\\n\\n')\n# 0\n#\n# 1", True),
        ("x += 1\n# A remark.\nprint(x)\n# 3\n\n# Another.", True),
        ("def f():\n    print(x)\n# A remark.\nf()\n# 2", True),
        ("print(x)", False),
        ("print(x)\n# 3", False),
        ("print(x)  # 3", False),
        ("print(x)\n# 2\n# 2", False),
        ("print(x)\nprint(3)\n# 2\n# 3", False),
        ("if x < 0:\n    print(x)\n# 2", False),
    ],
)
def test_an_example_s_output_is_found_in_its_comments(example, is_right):
    page = f"```python\nx = 2\n```\n\nProse.\n\n```python\n{example}\n```\n"
    assert (_wrong_outputs(page) == []) == is_right
    assert (_wrong_outputs(textwrap.indent(page, "    ")) == []) == is_right


@pytest.mark.parametrize(
    ("shown", "printed", "expected"),
    [
        ("[0.15690103 2.        ]", "[0.1569011 1.9999999]", True),
        ("0.3671", "0.3670", True),
        ("1.25e-03", "1.26e-03", True),
        ("-0.000", "0.000", True),
        ("a  b\n-  ----", "a  b\n-  -----", True),
        ("0.3671", "0.3673", False),
        ("0.15690103", "0.15691103", False),
        ("0.5", "0.6", False),
        ("0.0012", "0.0013", False),
        ("0.5", "0.54", False),
        ("0.5", "-0.5", False),
        ("1.25e-03", "1.25e-04", False),
        ("1000001", "1000002", False),
        ("0.5", "nan", False),
        ("0.5 0.5", "0.5", False),
        ("True", "False", False),
    ],
)
def test_outputs_agree_only_up_to_their_last_digit(shown, printed, expected):
    assert agree(shown, printed) == expected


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


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("If $a < b_1$ and `$HOME`, then\n\n$$\n\\int_0^1 x \\tag{3}\n$$", None),
        ("$\\nosuchcommand$", "cannot typeset"),
        ("$$\\frac{1}{2$$", "cannot typeset"),
        ("An unclosed $x", "outside any formula"),
        ("Then\n$$x$$", "outside any formula"),
    ],
)
def test_a_formula_is_typeset_or_fails_the_build(text, complaint, tmp_path, caplog):
    (docs := tmp_path / "docs").mkdir()
    (docs / "index.md").write_text(text, encoding="utf-8")
    config = load_config(
        str(ROOT / "mkdocs.yml"),
        docs_dir=str(docs),
        site_dir=str(tmp_path / "site"),
        hooks=["docs/hooks/formulas.py"],
        plugins=[],
        theme="mkdocs",
        nav=["index.md"],
    )
    if complaint:
        with pytest.raises(Abort, match="strict mode"):
            build(config)
        assert complaint in caplog.text
    else:
        build(config)
        page = (tmp_path / "site" / "index.html").read_text(encoding="utf-8")
        assert "<mo>&lt;</mo>" in page
        assert page.count("<math") == 2
        assert page.count('<math display="block"') == 1


@pytest.mark.release
def test_the_site_builds_strictly_and_lists_every_public_name(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    pages = "".join(page.read_text(encoding="utf-8") for page in (tmp_path / "api").iterdir())
    assert [name for name in _public() if f'id="{name}"' not in pages] == []
    for notebook in (ROOT / "notebooks").glob("*.ipynb"):
        page = (tmp_path / "tutorials" / f"{notebook.stem}.html").read_text(encoding="utf-8")
        texts, counts = zip(*map(_text_and_pictures, nbformat.read(notebook, 4).cells), strict=True)
        assert page.count(f'src="{notebook.stem}-') == sum(counts)
        assert all(text.strip() in html.unescape(page) for text in texts)
    for page in tmp_path.rglob("*.html"):
        assert not re.search(r'src="(https?:)?//', page.read_text(encoding="utf-8")), page


def _text_and_pictures(cell):
    """Return what a notebook's cell printed, with any warnings, and how many pictures it drew."""
    outputs = cell.get("outputs", [])
    texts = [output for output in outputs if "image/png" not in output.get("data", {})]
    text = "".join(output.get("text") or output.data["text/plain"] for output in texts)
    return text, len(outputs) - len(texts)


@pytest.mark.release
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_a_notebook_prints_and_draws_what_it_has_stored(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    stored = nbformat.read(path, 4)
    assert all(cell.execution_count for cell in stored.cells if cell.cell_type == "code")
    fresh, wrong = nbclient.execute(copy.deepcopy(stored), timeout=900), []
    for cells in zip(stored.cells, fresh.cells, strict=True):
        (shown, pictures), (printed, drawn) = map(_text_and_pictures, cells)
        assert pictures == drawn, cells[0].source
        if not agree(shown, printed):
            wrong.append(f"A cell shows\n{shown}\nbut prints\n{printed}")
    if wrong:
        pytest.fail("\n".join(wrong), pytrace=False)

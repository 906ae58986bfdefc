"""Every Python example in the README and the manual runs."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest

ROOT = Path(__file__).parent.parent


def _run(page):
    examples = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    names = {}
    with jax.enable_x64(False):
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


@pytest.mark.slow
def test_the_manual_s_examples():
    ran = [page.name for page in sorted((ROOT / "docs").glob("*.md")) if _run(page)]
    assert "scores.md" in ran

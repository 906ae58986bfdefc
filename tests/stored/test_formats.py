"""What the releases stored must open whole, and score the same. `write.py` made the files."""

import json
import pickle
from functools import cache
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from tests.helpers import release
from tests.stored import write

HERE = Path(__file__).parent
FORMATS = ["format_1", "format_2"]  # commits 5d03c21 and 1b56b58


@cache
def stored(name):
    objects = pickle.loads((HERE / name / "objects.pickle").read_bytes())
    return objects, json.loads((HERE / name / "facts.json").read_text())


@pytest.mark.parametrize("name", FORMATS)
def test_every_object_opens_whole(name):
    objects, facts = stored(name)
    assert list(objects) == list(facts)
    for key, one in objects.items():
        assert type(one).__name__ == key.split()[1]
        leaves, structure = jax.tree.flatten(one)
        for copy in (one, structure.unflatten(leaves), pickle.loads(pickle.dumps(one))):
            found, wanted = write.contents(copy), facts[key]["contents"]
            assert list(found) == list(wanted), key
            np.testing.assert_equal(found, wanted, key)
        assert str(one)


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMATS)
def test_every_object_scores_the_same(name):
    objects, facts = stored(name)
    for key, one in objects.items():
        if facts[key]["use"] is not None:
            np.testing.assert_allclose(write.used(one), facts[key]["use"], 1e-7, err_msg=key)


@pytest.mark.release
def test_new_objects_have_the_released_layouts():
    facts = stored(FORMATS[-1])[1]
    for key, one in zip(facts, write.first_format() + write.second_format(), strict=True):
        shapes = (
            [(path, np.shape(a)) for path, a in parts.items()]
            for parts in (write.contents(one), facts[key]["contents"])
        )
        assert next(shapes) == next(shapes), key


@pytest.mark.parametrize("command", ["score", release("covar")])
def test_the_commands_write_the_released_columns(command, tmp_path):
    write.run(command, tmp_path / "out.csv")
    found = pd.read_csv(tmp_path / "out.csv")
    for name in FORMATS:
        wanted = pd.read_csv(HERE / name / f"{command}.csv")
        pd.testing.assert_frame_equal(found[wanted.columns], wanted, rtol=1e-3)

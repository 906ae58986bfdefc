"""What `--out` writes, and what a stopped command leaves."""

import csv
import gzip
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxscore.cli import main
from jaxscore.io._output import write_table

COMMAND = ["score", "in.csv", "--ob", "y", "--members", "a,b", "--c", "site"]


@pytest.fixture(autouse=True)
def _with_an_input_file(_in_a_new_folder):
    Path("in.csv").write_text("site,y,a,b\n=1+1,2,1,3\nRome,2,0,4\n")


@pytest.mark.parametrize(
    ("name", "read"), [("out.xlsx", pd.read_excel), ("out.parquet", pd.read_parquet)]
)
def test_a_suffix_names_the_format(name, read):
    assert main([*COMMAND, "--out", name]) == 0
    assert read(name)[["site", "crps"]].to_dict("list") == {
        "site": ["=1+1", "Rome"],
        "crps": [0.5, 1],
    }
    assert sorted(os.listdir()) == ["in.csv", name]


def test_a_packed_file_records_its_own_name():
    assert main([*COMMAND, "--out", "out.csv.gz"]) == 0
    assert (packed := Path("out.csv.gz").read_bytes())[10:18] == b"out.csv\0"
    assert gzip.decompress(packed).startswith(b"site,crps")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no full device")
def test_a_full_disk_names_the_file(capsys):
    assert main([*COMMAND, "--out", "/dev/full"]) == 1
    assert "/dev/full: the output cannot be written: No space" in capsys.readouterr().err


@pytest.mark.release
def test_sigterm_while_writing_leaves_nothing():
    code = (
        "import os, signal, pandas, jaxscore.cli\n"
        "def write(frame, path, **_): path.write_text('half'); os.kill(os.getpid(), "
        "signal.SIGTERM)\n"
        f"pandas.DataFrame.to_csv = write; jaxscore.cli.main({[*COMMAND, '--out', 'out.csv']})"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 143
    assert os.listdir() == ["in.csv"]


@pytest.mark.parametrize(
    "start", [["-m", "jaxscore"], [str(Path(sys.executable).with_name("jaxscore"))]]
)
def test_ctrl_c_during_start_up_is_quiet(start):
    """The interrupt is sent while JAX is being imported."""
    with subprocess.Popen(
        [sys.executable, "-X", "importtime", *start, *COMMAND],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        next(line for line in child.stderr if "jax._src" in line)
        child.send_signal(signal.SIGINT)
        assert "Traceback" not in child.stderr.read()
    assert child.returncode == 130


@pytest.mark.parametrize("label", ["x\r=1+1", "x\n=1+1", "x\r\n=1+1"])
def test_a_line_break_in_a_label_starts_no_row(tmp_path, label):
    frame = pd.DataFrame({label: [label, "plain"], "score": [1.5, np.nan]})
    write_table([frame, frame[1:]], path := tmp_path / "x.csv")
    with open(path, newline="") as file:
        rows = list(csv.reader(file))
    assert rows == [[label, "score"], [label, "1.5"], ["plain", ""], ["plain", ""]]

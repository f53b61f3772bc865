import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow.csv
import pyarrow.parquet
import pytest

from jorbit.catalogs.resumable import Output, write_outputs
from jorbit.errors import InputError
from jorbit.formats.orbits.orbit_file import orbit_entry
from jorbit.formats.writers import Failures


def test_several_outputs_resume_together(tmp_path, capfd):
    computed, received, notes = [], [], []
    outputs = [
        Output(tmp_path / "a.json", "orbits"),
        Output(tmp_path / "b.csv", "csv"),
        Output(tmp_path / "c.parquet", "parquet"),
        Output(None, "orbits"),
        Output(lambda piece: received.extend(piece["k"].tolist()), "columns"),
    ]

    def compute(index):
        computed.append(index)
        if computed == [0, 1, 2]:
            raise KeyboardInterrupt
        entries = {"entry": np.array([orbit_entry({"name": index})])}
        numbers = {"k": np.array([index])}
        return [entries, numbers, numbers, entries, numbers]

    def run():
        write_outputs(
            outputs,
            4,
            compute,
            lambda: "same",
            report=notes.append,
            finished=lambda _: None,
            failures=Failures(),
        )

    with pytest.raises(KeyboardInterrupt):
        run()
    assert [path.name for path in tmp_path.iterdir()] == [".a.json.pieces"]
    run()
    assert computed == [0, 1, 2, 2, 3]
    assert notes == [f"{tmp_path / 'a.json'}: resuming, with 2 of 4 pieces already done."]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.json", "b.csv", "c.parquet"]
    printed = capfd.readouterr().out
    assert printed == (tmp_path / "a.json").read_text()
    assert [record["name"] for record in json.loads(printed)["orbits"]] == received == [0, 1, 2, 3]
    assert pyarrow.csv.read_csv(tmp_path / "b.csv")["k"].to_pylist() == received
    assert pyarrow.parquet.read_table(tmp_path / "c.parquet")["k"].to_pylist() == received


needs_full = pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")


def write(outputs, count, computed):
    def compute(index):
        computed.append(index)
        return [{"k": np.full(5000, index)}] * len(outputs)

    with Failures() as failures:
        write_outputs(
            outputs, count, compute, lambda: "same", report=len, finished=float, failures=failures
        )


@needs_full
@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_one_outputs_failure_spares_the_others(tmp_path, count, form):
    outputs = [
        Output(tmp_path / "a.csv", "csv"),
        Output("/dev/full", form),
        Output(tmp_path / "b.csv", "csv"),
    ]
    with pytest.raises(InputError, match=r"^/dev/full: .*No space"):
        write(outputs, count, [])
    assert [len(pyarrow.csv.read_csv(tmp_path / name)) for name in ("a.csv", "b.csv")] == [
        5000 * count
    ] * 2


@needs_full
def test_work_stops_when_no_output_is_left():
    computed = []
    with pytest.raises(InputError, match="No space"):
        write([Output("/dev/full", "csv")], 100, computed)
    assert computed == [0]


STALLING = """
import pathlib, signal, time
signal.signal(signal.SIGINT, signal.default_int_handler)
from jorbit.runtime.interrupts import exit_on_interrupt
exit_on_interrupt()
from jorbit.catalogs.resumable import write_pieces

def compute(index):
    if index == 2:
        while len(list(pathlib.Path().glob("*/*.piece"))) < 2:
            time.sleep(0.01)
        print(flush=True)
        time.sleep(1000)
    return {"k": [index]}

write_pieces("out.csv", 3, compute, lambda: "same", report=print, finished=lambda _: None)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_says_what_is_kept(tmp_path, environment):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, "-c", STALLING], cwd=tmp_path, env=environment, **pipes
    ) as process:
        try:
            process.stdout.readline()
            process.send_signal(signal.SIGINT)
            _, err = process.communicate(timeout=60)
        finally:
            process.kill()
    assert err == "out.csv: interrupted, with 2 of 3 pieces kept. The same command resumes.\n"
    assert process.returncode == 130

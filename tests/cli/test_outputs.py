"""Outputs that are cut short, shared with the shell, or written beside one that fails."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from jorbit import plots

pytestmark = pytest.mark.skipif(
    not Path("/dev/full").exists(), reason="needs /dev/full and a POSIX shell"
)

ORBITS = "name,epoch,a,e,i,node,peri,ma\n" + "".join(
    f"{k},2460000.5,2.5,0.1,5,10,20,{k}\n" for k in range(1, 31)
)


@pytest.fixture
def shell(environment, tmp_path):
    """Run a line of shell, unbuffered, in a folder that holds in.csv."""
    (tmp_path / "in.csv").write_text(ORBITS)

    def shell(line):
        script = f'jorbit() {{ "{sys.executable}" -m jorbit "$@"; }}; {line}'
        variables = environment | {"PYTHONUNBUFFERED": "1"}
        return subprocess.run(
            ["sh", "-c", script], cwd=tmp_path, env=variables, text=True, capture_output=True
        )

    return shell


@pytest.mark.parametrize(
    "line",
    [
        "jorbit --version > /dev/full",
        "jorbit --version >&-",
        # The limit falls inside the last write, which is therefore short and raises nothing.
        "printf %510s '' > f; ulimit -f 1; jorbit --version >> f",
        pytest.param(
            "ulimit -f 2; jorbit propagate in.csv --at 2023-03-01 > f", marks=pytest.mark.slow
        ),
    ],
)
def test_an_output_that_is_cut_short_is_an_error(shell, line):
    ended = shell(line)
    assert ended.returncode == 1
    assert ended.stderr.splitlines()[-1].startswith("error: standard output")


@pytest.mark.slow
def test_lines_keep_their_place_among_the_shells(shell, tmp_path):
    assert (
        shell("(echo first; jorbit propagate in.csv --format mpcorb; echo done) > f").returncode
        == 0
    )
    first, *lines, last = (tmp_path / "f").read_text().splitlines()
    assert (first, [line[:5] for line in lines], last) == (
        "first",
        [f"{k:05}" for k in range(1, 31)],
        "done",
    )


@pytest.mark.slow
def test_a_fits_other_outputs_outlive_one_that_fails(refused):
    times = np.arange(0, 200, 10.0)
    angles = times * 0.01720209895
    rows = np.column_stack([2460000.5 + times, np.cos(angles), np.sin(angles), 0 * angles])
    np.savetxt("in.csv", rows, delimiter=",", header="jd_tdb,x_au,y_au,z_au", comments="")
    refused(
        "/dev/full: .*No space",
        "fit",
        "in.csv",
        "--out",
        "/dev/full",
        "--residuals",
        "r.csv",
        "--plot",
        "p.png",
    )
    assert len(Path("r.csv").read_text().splitlines()) == 21
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_name_that_cannot_be_drawn_is_spelt_out(tmp_path):
    figure, _ = plots.new_figure("a\x1b[31m 彗 Šteins $", "a", (3, 1))
    plots.save(figure, tmp_path / "p.png")
    assert figure.get_suptitle() == r"a\x1b[31m \u5f57 Šteins $"


@pytest.mark.parametrize("objects", [2, 60])
def test_a_fit_in_which_every_object_fails_is_an_error(refused, objects):
    rows = "".join(f"o{k},2460000.5,10,10,G96\n" for k in range(objects))
    Path("in.csv").write_text("name,jd_utc,ra_deg,dec_deg,site\n" + rows)
    refused("no orbit was found", "fit", "in.csv", "--dynamics", "two-body", "--out", "out.csv")

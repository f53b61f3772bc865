import pytest
from typer.testing import CliRunner

from jorbit.cli import app
from jorbit.errors import InputError


def test_inspect_shows_what_it_can_before_an_error(tmp_path):
    path = tmp_path / "night.csv"
    path.write_text("when,ra,dec,seeing\n62868.25,45,1,1.5\n")
    arguments = ["inspect", str(path), "--column", "when=mjd_tai"]
    failed, read = (CliRunner().invoke(app, arguments + more) for more in ([], ["--site", "G96"]))
    assert "when  the time, as MJD in TAI" in failed.output
    with pytest.raises(InputError, match="--site"):
        raise failed.exception
    assert read.exit_code == 0
    assert "ignored  seeing" in read.output
    assert "2031-01-02T05:59:23 UTC" in read.output

import dataclasses

import numpy as np
import pytest

from jorbit import InputError, Observations
from jorbit.formats import exclude

SEEN = dataclasses.replace(
    Observations(
        "a", 2460000.75 + np.arange(6) / 2, 1.0, 0.5, ["703", "G96", "703", "I41", "G96", "568"]
    ),
    line=np.array([1, 2, 3, 4, 5, 703]),
)


@pytest.mark.parametrize(
    ("terms", "kept"),
    [
        (["2-4"], [1, 5, 703]),
        (["line:1,703"], [2, 3, 4, 5]),
        (["site:703", "g96"], [4, 703]),
        (["568, 2"], [1, 3, 4, 5]),
        (["2023-02-26"], [1, 2, 5, 703]),
        (["date:2023-02-26T12:00.."], [1, 2, 3]),
        (["..2023-02-25"], [3, 4, 5, 703]),
    ],
)
def test_lines_sites_and_dates(terms, kept):
    assert exclude(SEEN, terms).line.tolist() == kept


@pytest.mark.parametrize(
    ("term", "message"),
    [("703", "both a line and a site"), ("F51", "nothing is excluded"), ("line:x", "no line")],
)
def test_a_doubtful_term_is_refused(term, message):
    with pytest.raises(InputError, match=message):
        exclude(SEEN, [term])


def test_a_line_of_several_files_needs_its_file():
    joined = dataclasses.replace(
        SEEN, line=np.array([1, 2, 3] * 2), file=np.repeat(["x/a.obs", "b.obs"], 3)
    )
    assert exclude(joined, ["a.obs:2"]).site.tolist() == ["703", "703", "I41", "G96", "568"]
    with pytest.raises(InputError, match="Name one"):
        exclude(joined, ["2"])

"""What holds for every table, and for every reader, over seeded changes to valid files."""

import dataclasses
import json
import random
import re
import warnings

import numpy as np
import pytest

from jorbit.errors import InputError
from jorbit.formats import identify, read_observations, read_orbits, read_positions
from tests.formats import made_up

TIMES = ["2031-01-02 06:01:30", "2031-01-03 07:02:31", "2031-01-05 08:03:32", "2031-01-06 09:04:33"]
OBJECTS = ["2031 AB", "2031 AB", "2031 AC", "2031 AC"]
SKY = {"ra_hours": [3.25, 3.5, 3.75, 4.125], "dec_deg": [1.5, 2.5, -3.5, 4.5], "stn": ["G96"] * 4}
ELEMENTS = {
    "q": [1.5] * 4,
    "e": [0.25] * 4,
    "incl_rad": [0.5] * 4,
    "node": [30.5] * 4,
    "arg_peri": [20.5] * 4,
}
VECTORS = {f"{axis}_km": [1.5e8 + k * 1e6, 1.6e8, 1.7e8, 1.8e8] for k, axis in enumerate("xyz")}
TABLES = {
    "sky": (read_observations, {"object_name": OBJECTS, "time_tai": TIMES, **SKY}),
    "sky with a scale": (
        read_observations,
        {
            "ss_object_id": [7001, 7001, 7002, 7002],
            "mjd": [62868.251, 62869.5, 62870, 62871],
            "time_scale": ["TT"] * 4,
            **SKY,
        },
    ),
    "elements": (
        read_orbits,
        {
            "obj_id": OBJECTS,
            "epoch_mjd_tdb": [62897] * 4,
            "t_p_jd": [2462800.25] * 4,
            "format": ["BCOM"] * 4,
            **ELEMENTS,
        },
    ),
    "elements with a frame": (
        read_orbits,
        {
            "name": OBJECTS,
            "epoch_utc": TIMES,
            "tp": [2462800.25] * 4,
            "frame": ["icrf"] * 4,
            "origin": ["ssb"] * 4,
            **ELEMENTS,
        },
    ),
    "positions": (
        read_positions,
        {
            "target": OBJECTS,
            "date_utc": TIMES,
            "frame": ["equatorial"] * 4,
            "center": ["earth"] * 4,
            **VECTORS,
        },
    ),
}
STRANGERS = ["foo", "value", "col7", "Zeit", "my", "best", "final", "new"]
ADDED = {
    "airmass": [1.1, 1.2, 1.3, 1.4],
    "observer": ["Ada", "Bo", "Ada", "Bo"],
    "exposure_time": [30] * 4,
    "row": [1, 2, 3, 4],
    "id": [1, 2, 3, 4],
    "name": ["w", "x", "y", "y"],
    "jd": [2462000.25] * 4,
    "date": ["2030-05-06"] * 4,
    "time": ["12:00:00"] * 4,
    "hour": [3] * 4,
    "RA": [100.5] * 4,
    "inc": [10.5] * 4,
    "x": [5.5] * 4,
    "site": ["703"] * 4,
    "provID": ["2030 XY"] * 4,
}
STYLES = [
    str.upper,
    str.title,
    lambda text: text.replace("_", " "),
    lambda text: text.replace("_", "-"),
    lambda text: text.replace("_", ""),
    lambda text: re.sub(r"_(\w)", lambda found: found[1].upper(), text),
    lambda text: re.sub(r"_(tai|utc|tdb|km|deg|rad|hours)$", r" (\1)", text),
    lambda text: re.sub(r"_(tai|utc|tdb|km|deg|rad|hours)$", r" [\1]", text),
]


def changed(columns, chance):
    """Return a table with one column renamed, re-cased, split or added, and the headings that are new."""
    key, stranger = chance.choice(list(columns)), chance.choice(STRANGERS)
    kind = chance.choice(["style", "style", "rename", "extend", "split", "add"])
    new = {}
    if kind == "style":
        new = {chance.choice(STYLES)(key): columns[key]}
    elif kind == "rename":
        new = {stranger: columns[key]}
    elif kind == "extend":
        new = {
            chance.choice(
                [f"{key}_{stranger}", f"{stranger} {key}", f"{key} ({stranger})"]
            ): columns[key]
        }
    elif kind == "split" and (
        key := next((one for one, cells in columns.items() if cells == TIMES), None)
    ):
        days, clocks = zip(*(cell.split() for cell in TIMES), strict=True)
        parts = [chance.choice(["time", "clock", "time_of_day", stranger])], [clocks]
        if chance.random() < 0.5:
            names = chance.choice(["hour minute second", "hh mm ss", "h m s"]).split()
            parts = names, zip(*(clock.split(":") for clock in clocks), strict=True)
        new = {key: days} | dict(zip(*parts, strict=True))
    else:
        key, extra = None, chance.choice([one for one in ADDED if one not in columns])
        new = {extra: ADDED[extra]}
    items = [*((one, cells) for one, cells in columns.items() if one != key), *new.items()]
    chance.shuffle(items)
    return dict(items), list(new)


def outcome(read, save, columns):
    text = "\n".join(
        ",".join(map(str, row)) for row in [columns, *zip(*columns.values(), strict=True)]
    )
    messages = []
    try:
        return read(save(text), report=messages.append), messages
    except InputError as error:
        return None, [str(error)]


def same(first, second, relabelled=False):
    if relabelled and second is not None:
        # A further column of names may rename the objects, so long as it does not regroup the rows.
        pairs = {*zip(first.name, second.name, strict=False)}
        regrouped = not len(pairs) == len({*first.name}) == len({*second.name})
        if not (regrouped and hasattr(first, "line")) and len(first) == len(second):
            second = dataclasses.replace(second, name=first.name)

    def equal(a, b):
        if isinstance(a, np.ndarray) and a.dtype.kind == "f":
            return np.shape(a) == np.shape(b) and np.allclose(
                a, b, rtol=1e-15, atol=0, equal_nan=True
            )
        return np.array_equal(a, b)

    return second is not None and all(
        equal(value, getattr(second, key)) for key, value in vars(first).items()
    )


@pytest.mark.parametrize("name", TABLES)
def test_a_changed_table_reads_the_same_or_its_column_is_named(save, name, rounds=120):
    (read, columns), chance = TABLES[name], random.Random(name)
    expected, notes = outcome(read, save, columns)
    assert len(expected) == 4
    unchanged = 0
    for _ in range(rounds):
        table, headings = changed(columns, chance)
        result, messages = outcome(read, save, table)
        said = " ".join(
            message.partition("input.dat")[2] for message in messages if message not in notes
        )
        alike = same(
            expected,
            result,
            relabelled=headings in (["name"], ["provID"]) and len(table) > len(columns),
        )
        unchanged += alike
        assert alike or any(
            re.search(rf"(?<!\w){re.escape(one)}(?!\w)", said) for one in headings
        ), (
            headings,
            said,
        )
    assert unchanged > rounds / 3


SAMPLES = {
    "mpc80": "COM Long. 20 30 E, Lat. 30 15 S, Alt. 50m\n"
    + made_up.record(site="XXX")
    + made_up.radar_pair(doppler="-    52351476"),
    "psv": made_up.PSV,
    "xml": "<ades><radar><permID>7</permID><obsTime>2031-01-02T06:00Z</obsTime><trx>253</trx><rcv>253</rcv>"
    "<delay>70.5</delay><rmsDelay>1</rmsDelay></radar></ades>",
    "plain": (
        "Date,UT,RA,Dec,site\n2031-01-02,06:00:00,03:00:00.0,-00:30:00,500\n2031-01-03,06:00:00,3h01m,+1 30 00,G96\n"
    ),
    "parts": "year month day hour minute ra_h ra_m dec_d dec_m stn\n2031 1 2 6 30 3 1.5 -0 30 500\n",
    "rwo": made_up.RWO,
    "radar": made_up.JPL_RADAR,
    "observer": made_up.OBSERVER_TABLE,
    "api": json.dumps([{"OBS80": made_up.record(), "ADES_DF": None}, 200]),
    "circular": made_up.CIRCULAR,
    "page": made_up.OBJECT_PAGE,
    "positions": made_up.POSITIONS,
    "satellite": "name,utc,x_km,y_km,z_km,vx_km_s,vy_km_s,vz_km_s,mu\na,2031-01-01,7000,0,0,0,8,0,398600.4\n",
    "layup": (
        "provID,FORMAT,q,e,inc,node,argPeri,t_p_MJD_TDB,epochMJD_TDB,A2,R0\n"
        "a,BCOM,1.5,.25,40,30,20,62880.5,62897,1e-9,5\n"
    ),
    "vectors": made_up.horizons(made_up.VECTORS, extra=" A1= 4.E-9 R0= 5.\n"),
    "mpcorb": made_up.mpcorb() * 2,
    "comets": made_up.comet() * 2,
    "oef": made_up.oef(covariance=np.eye(7)),
    "mpc_orb": json.dumps(made_up.mpc_orb()),
    "sbdb": json.dumps(
        {
            "object": {"fullname": "999P/Made Up"},
            "orbit": {
                "epoch": "2462897.5",
                "elements": [
                    {"name": k, "value": v}
                    for k, v in zip(
                        ["e", "q", "tp", "om", "w", "i"], [0.5, 1, 2462880, 3, 2, 1], strict=True
                    )
                ],
                "model_pars": [{"name": "A2", "value": "1e-9"}],
                "covariance": {
                    "epoch": "2462897.5",
                    "labels": ["e", "q", "tp", "node", "peri", "i"],
                    "data": np.eye(6).tolist(),
                },
            },
        }
    ),
    "orbit file": '{"format": "jorbit-orbits", "version": 1, '
    '"orbits": [{"name": "a", "epoch": 2462897.5, "mu": 0.0003, '
    '"state": [1, 0, 0, 0, 0.02, 0], "frame": "ecliptic", "origin": "sun", "terms": ["asteroids"], "dated": true, '
    '"law": {"aln": 1, "nm": 2, "nn": 3, "nk": 4, "r0": 5}, "nongravitational": [0, 1e-9, 0], "status": "converged", '
    '"cloud": [[1, 0, 0, 0, 0.02, 0]], "cloud_weights": [1], "length_unit": "au"}]}',
}
TOKENS = [
    "",
    " ",
    "0",
    "-1",
    "nan",
    "inf",
    "1e308",
    "1e-320",
    "9" * 30,
    "null",
    "true",
    "[]",
    "{}",
    '"',
    ",",
    ":",
    "\n",
]
TOKENS += [
    "\x00",
    "\x1b",
    "é",
    "٣",
    "²",
    "<",
    "&#xd800;",
    "60",
    "24:00",
    "x",
    "km",
    "mjd",
    "0.0",
    '""',
    "[[1]]",
]


def mutated(text, chance):
    for _ in range(chance.choice([1, 1, 2, 4])):
        spans = [
            found.span()
            for found in re.finditer(
                chance.choice([r"[\w.+-]+", r'"[^"]*"|\[[^\[\]]*\]', r"(?s).", r".*\n"]), text
            )
        ]
        start, stop = chance.choice(spans or [(0, 0)])
        piece = chance.choice(
            [
                *[chance.choice(TOKENS)] * 4,
                text[start:stop] * 2,
                text[slice(*chance.choice(spans or [(0, 0)]))],
            ]
        )
        piece = piece.ljust(stop - start)[: stop - start] if chance.random() < 0.3 else piece
        text = text[:start] + piece + text[stop:] * (chance.random() > 0.03)
    return text


@pytest.mark.parametrize("name", SAMPLES)
def test_a_damaged_file_gives_a_result_or_an_input_error(save, name, rounds=60):
    chance = random.Random(name)
    content = identify(save(SAMPLES[name]))
    readers = [
        {"observations": read_observations, "positions": read_positions, "orbits": read_orbits}[
            content
        ]
    ]
    readers += [read_orbits] * (name in ("circular", "page", "satellite", "vectors"))
    for _ in range(rounds):
        text, messages = mutated(SAMPLES[name], chance), []
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            try:
                table = chance.choice(readers)(save(text), report=messages.append)
            except InputError as error:
                messages.append(str(error))
            else:
                numbers = [
                    getattr(table, key, 0)
                    for key in ("jd_utc", "ra", "dec", "times", "positions", "epoch", "state")
                ]
                assert all(np.isfinite(column).all() for column in numbers), text
        assert all(message.isprintable() for message in messages), text

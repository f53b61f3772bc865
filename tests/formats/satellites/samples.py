"""Small files in each format. The TLE is the usual textbook example, and the rest are made up."""

import json
import re

TLE = """ISS (ZARYA)
1 25544U 98067A   08264.51782528 -.00002182  00000-0 -11606-4 0  2927
2 25544  51.6416 247.4627 0006703 130.5360 325.0288 15.72125391563537
"""
ELEMENTS = {
    "OBJECT_NAME": "ISS (ZARYA)",
    "OBJECT_ID": "1998-067A",
    "EPOCH": "2008-09-20T12:25:40.104192",
    "MEAN_MOTION": 15.72125391,
    "ECCENTRICITY": 0.0006703,
    "INCLINATION": 51.6416,
    "RA_OF_ASC_NODE": 247.4627,
    "ARG_OF_PERICENTER": 130.536,
    "MEAN_ANOMALY": 325.0288,
    "EPHEMERIS_TYPE": 0,
    "NORAD_CAT_ID": 25544,
    "BSTAR": -1.1606e-5,
}
OMM_JSON = json.dumps([ELEMENTS])
OMM_CSV = ",".join(ELEMENTS) + "\n" + ",".join(map(str, ELEMENTS.values())) + "\n"
OMM = (
    "CCSDS_OMM_VERS = 2.0\nCREATION_DATE =\nCENTER_NAME = EARTH\nREF_FRAME = TEME\n"
    "TIME_SYSTEM = UTC\nMEAN_ELEMENT_THEORY = SGP4\n"
) + "".join(f"{key} = {value}\n" for key, value in ELEMENTS.items())

SP3 = """#dV2020  3  1  0  0  0.00000000       2 ORBIT IGS14 FIT  XXX
## 2095      0.00000000   900.00000000 58909 0.0000000000000
+    2   G01E12  0  0  0  0  0  0  0  0  0  0  0  0  0  0  0
%c M  cc GPS ccc cccc cccc cccc cccc ccccc ccccc ccccc ccccc
%c cc cc ccc ccc cccc cccc cccc cccc ccccc ccccc ccccc ccccc
/* made up
*  2020  3  1  0  0  0.00000000
PG01  21000.000000  12000.000000   9000.000000    -45.000000
VG01 -10000.000000   1000.000000  28000.000000 999999.999999
PE12 -11000.000000 -21000.000000  17000.000000 999999.999999
VE12  20000.000000  -2000.000000  14000.000000 999999.999999
*  2020  3  1  0 15  0.00000000
PG01  20100.000000  12090.000000  11500.000000    -45.000000
VG01 -11000.000000   1100.000000  27000.000000 999999.999999
PE12  -9200.000000 -21200.000000  18200.000000 999999.999999
VE12  21000.000000  -2100.000000  13000.000000 999999.999999
EOF
"""

SEGMENT = """META_START
OBJECT_NAME = PROBE
OBJECT_ID = 2020-999A
CENTER_NAME = EARTH
REF_FRAME = GCRF
TIME_SYSTEM = UTC
START_TIME = 2020-03-01T00:00:00
STOP_TIME = 2020-061T00:02:00
META_STOP
COMMENT made up
2020-03-01T00:00:00 7000 0 0 0 7.5 0
2020-061T00:01:00.000001Z 6985 450 0 -0.5 7.48 0 -0.008 0 0
2020-03-01T00:02:00 6941 897 0 -1.0 7.44 0
"""
OEM = "CCSDS_OEM_VERS = 2.0\nCREATION_DATE = 2020-03-01T00:00:00\nORIGINATOR = X\n" + SEGMENT

_AXES = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
VARIANCES = (1.0, 4.0, 9.0, 1e-6, 4e-6, 9e-6)
OPM = """CCSDS_OPM_VERS = 3.0
OBJECT_NAME = PROBE
OBJECT_ID = 2020-999A
CENTER_NAME = EARTH
REF_FRAME = GCRF
TIME_SYSTEM = TT
EPOCH = 2020-03-01T00:00:00
X = 0 [km]
Y = 7000 [km]
Z = 0 [km]
X_DOT = 0 [km/s]
Y_DOT = 0 [km/s]
Z_DOT = 7.5 [km/s]
MASS = 500 [kg]
SOLAR_RAD_AREA = 10 [m**2]
SOLAR_RAD_COEFF = 1.3
DRAG_AREA = 5 [m**2]
DRAG_COEFF = 2.2
COV_REF_FRAME = RTN
""" + "".join(
    f"C{_AXES[row]}_{_AXES[column]} = {VARIANCES[row] * (row == column)}\n"
    for row in range(6)
    for column in range(row + 1)
)


def as_xml(kvn):
    """Return a message of keywords as XML, with one element to a line."""
    first, *lines = kvn.splitlines()
    kind = first.split("_")[1].lower()
    elements = []
    for line in lines:
        keyword = re.fullmatch(r"(\w+) = ?(.*?)(?: \[(.*)\])?", line)
        if keyword:
            key, value, unit = keyword.groups()
            units = f' units="{unit}"' if unit else ""
            elements.append(f"<{key}{units}>{value}</{key}>")
        elif line.startswith("COMMENT ") and kind == "cdm":
            elements.append(f"<COMMENT>{line.removeprefix('COMMENT ')}</COMMENT>")
        elif line.startswith("META"):
            elements.append("<metadata>" if line == "META_START" else "</metadata>")
        elif line[0].isdigit():
            pairs = zip(("EPOCH", *_AXES), line.split(), strict=False)
            fields = "".join(f"<{key}>{value}</{key}>" for key, value in pairs)
            elements.append(f"<stateVector>{fields}</stateVector>")
    return f'<{kind} version="2.0"><body>\n' + "\n".join(elements) + f"\n</body></{kind}>\n"


def with_checksums(tle):
    """Return the lines with their last digits made right."""

    def mended(match):
        body = match[0][:68]
        return body + str(sum(int(c) if c.isdigit() else c == "-" for c in body) % 10)

    return re.sub(r"(?m)^[12] .{67}$", mended, tle)

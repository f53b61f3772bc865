"""Made-up records in each format. No such observations or orbits exist."""

import dataclasses

import numpy as np


def record(
    who="     K31A00B",
    note="C",
    date="2031 01 02.25000",
    body="03 00 00.00 -00 30 00.0",
    mag="19.5 V",
    site="E12",
):
    return f"{who:12}  {note}{date:17}{body:33}{mag:12}{site}\n"


def second_line(body, note="s", who="     K31A00B", date="2031 01 02.25000", site="C51"):
    return f"{who:12}  {note}{date:17}{body:45}{site}\n"


def mpcorb(packed="K31A00B", name="2031 AB", epoch="K311V", h="15.20", m=10.0, e=0.25, a=2.0):
    return (
        f"{packed:7} {h:>5}  0.15 {epoch} {m:9.5f}   20.00000   30.00000   40.00000  {e:9.7f}  0.34846493 "
        f"{a:11.7f}  0 MadeUp        10   1    9 days 0.50 M-v 3Ek MadeUp     0000 {name:28}20310201\n"
    )


def comet(packed="    CK31A010", name="C/2031 A1 (Made Up)", e=1.0, epoch="20310301"):
    return (
        f"{packed:12}  2031 02  3.2500  0.500000  {e:8.6f}   20.0000   30.0000  140.0000  {epoch:8}"
        f"  10.0  4.0  {name:56} MadeUp\n"
    )


def horizons(
    body,
    names="JDTDB\n   X     Y     Z\n   VX    VY    VZ",
    centre="Sun (10)",
    units="AU-D",
    frame="Ecliptic of J2000.0",
    extra="",
):
    rule = "*" * 79
    return (
        f"{rule}\nTarget body name: (2031 AB)     {{source: made up}}\n"
        f"Center body name: {centre}     {{source: made up}}\nCenter-site name: BODY CENTER\n{rule}\n"
        f"Output units    : {units}\nReference frame : {frame}\n{extra}{rule}\n{names}\n{rule}\n"
        f"$$SOE\n{body}$$EOE\n{rule}\n"
    )


VECTORS = """2462867.500000000 = A.D. 2031-Jan-01 00:00:00.0000 TDB
 X = 1.000000000000000E+00 Y =-2.000000000000000E+00 Z = 5.000000000000000E-01
 VX= 1.000000000000000E-02 VY= 4.000000000000000E-03 VZ=-1.000000000000000E-03
"""

PSV = """# version=2022
# observatory
! mpcCode 000
permID|provID |trkSub|stn|obsTime               |ra      |dec    |rmsRA|rmsDec|rmsCorr|mag |band
      |2031 AB|abc   |000|2031-01-02T06:00:00.0Z|45.00000|-0.5000|0.2  |0.3   |-0.4   |19.5|V
      |       |abc   |1E5|2031-01-03T06:00:00.0Z|45.10000|+0.5000|     |      |       |    |
"""

POSITIONS = "t,x,y,z\n0,1.5,0,0.25\n1.5,1.25,0.5,0.25\n3,1,1,-0.5\n"


def assert_same(first, second, ignore=("line", "source")):
    for field in dataclasses.fields(first):
        if field.name not in ignore:
            np.testing.assert_array_equal(
                getattr(first, field.name), getattr(second, field.name), field.name
            )


def radar_pair(delay="  7124915200", doppler="", bounce="C"):
    first = f"{'00007':14}R2031 01 02.986111 {delay:14}{doppler:15} 8510 253 JPLRS252\n"
    return (
        first
        + f"{'00007':14}r2031 01 02.986111{bounce}{'10000 ':>14}{'052  ':>15}      253 JPLRS252\n"
    )


def rwo_line(kind="O C", date="2031 01 02.25000", bias=(0.2, -0.1), site="E12"):
    return (
        f" 2031AB    {kind}   {date:23}1.000E-05 03 00 00.000  1.500E-01    0.500 F{bias[0]:9.3f}    0.010 "
        f"-00 30 00.00  1.000E-01    0.400 F{bias[1]:9.3f}    0.020 19.5 V  0.70  -0.16   o {site}      0.92 1 1\n"
    )


RWO = (
    "version =   2\nerrmod  = 'vfcc17'\nEND_OF_HEADER\n! Object   Obser\n"
    + rwo_line()
    + rwo_line("S S", "2031 01 03.250001", (0, 0), "C51")
    + " 2031AB    S s   2031 01 03.25000 1      -4000.5      4200.25      -3000.0 C51\n"
    + " 2031AB    R c   2031 01 04 07:00:00  14989622.90000   1.49896   1.49896 F     0.0     0.5 253 252   0.4 1\n"
    + " 2031AB    V s   2031 01 04 07:00:00    -86400.00000   8.64000   8.64000 F     0.0     0.5 253 253   0.4 1\n"
)

JPL_RADAR = (
    "7 Made Up (2031 AB)\t2031-01-02 23:40:00\t71249152.0\t10.0\tus\t8510\t-13\t-14\tC\n"
    "7 Made Up (2031 AB)\t2031-01-02 23:40:00\t-523514.76\t0.52\tHz\t8510\t252\t253\tC\n"
)


def oef(
    keyword="KEP", elements=(2, 0.25, 40, 30, 20, 10), covariance=None, frame="ECLM J2000", amr=0
):
    numbers = (
        ""
        if covariance is None
        else " ".join(map(str, covariance[np.triu_indices(len(covariance))]))
    )
    return (
        f"format  = 'OEF2.0'  ! file format\nrectype = 'ML'\nrefsys  = {frame}\nEND_OF_HEADER\n2031AB\n! elements\n"
        f" {keyword} {' '.join(map(str, elements))}\n MJD 62897.0 TDT\n MAG 15.2 0.15\n LSP 1 2 7 2\n"
        f" NGR {amr} -2.5E-04\n" + f" COV {numbers}\n" * bool(numbers)
    )


def mpc_orb(state=(1, -2, 0.5, 0.01, 0.004, -0.001)):
    upper = {
        f"cov{i}{j}": (i + 1) * 1e-12 * (i == j) if j < 7 else None
        for i in range(10)
        for j in range(i, 10)
    }
    names = ["x", "y", "z", "vx", "vy", "vz", "yarkovski"]
    return {
        "CAR": {
            "coefficient_names": names,
            "coefficient_values": [*state, -2.5e-4],
            "covariance": upper,
        },
        "epoch_data": {"epoch": 62897.0, "timeform": "MJD", "timesystem": "TDT"},
        "system_data": {"refsys": "Ecliptic"},
        "magnitude_data": {"H": 15.2, "G": None},
        "designation_data": {"permid": None, "unpacked_primary_provisional_designation": "2031 AB"},
    }


OBSERVER_TABLE = horizons(
    " 2031-Jan-02 06:00 *m  03 00 00.00 -00 30 00.0  03 01 00.00 -00 20 00.0\n"
    " 2031-Jan-03 06:00     03 00 24.00 +00 30 00.0  03 01 24.00 +00 40 00.0\n",
    names=" Date__(UT)__HR:MN     R.A._____(ICRF)_____DEC  R.A.__(a-apparent)__DEC",
    centre="Earth (399)",
    extra="Center geodetic : 20.0000,-30.0000,1.5000 {E-lon(deg),Lat(deg),Alt(km)}\n",
).replace("BODY CENTER", "(user defined site below)")

CIRCULAR = f"""<!DOCTYPE html>
<html><head><title>MPEC 2031-A01</title><script>let a = "<pre>";</script></head><body><pre>
M.P.E.C. 2031-A01   Made up &amp; never issued

<b>Observations:</b>
{record().replace("E12", '<a href="#site">E12</a>')}{record(date="2031 01 03.25000")}
<b>Orbital elements:</b>
2031 AB                                                  Earth MOID = 0.5000 AU
Epoch 2031 Jan. 31.0 TT = JDT 2462897.5                 MPC
M  10.00000              (2000.0)            P               Q
n   0.34846493     Peri.   20.00000     +0.68279       -0.65611
a   2.0000000      Node    30.00000     +0.69675       +0.45240
e   0.2500000      Incl.   40.00000     +0.21985       +0.60402
P   2.83           H   15.2           G   0.15           U   5
</pre></body></html>
"""

OBJECT_PAGE = """<html><body><h3>(7) Made Up = 2031 AB</h3>
<table><tr><td>epoch</td><td>2031-01-31.0</td></tr><tr><td>epoch JD</td><td>2462897.5</td></tr>
<tr><td>argument of perihelion (&#176;)</td><td>20.0</td></tr><tr><td>ascending node (&#176;)</td><td>30.0</td></tr>
<tr><td>inclination (&#176;)</td><td>40.0</td></tr><tr><td>eccentricity</td><td>0.25</td></tr>
<tr><td>semimajor axis (AU)</td><td>2.0</td></tr><tr><td>mean anomaly (&#176;)</td><td>10.0</td></tr>
<tr><td>absolute magnitude</td><td>15.2</td></tr></table>
<table><tr><th>Date (UT)</th><th>J2000 RA</th><th>J2000 Dec</th><th>Magn</th><th>Location</th><th>Ref</th></tr>
<tr><td>2031 01 02.25000</td><td>03 00 00.00</td><td>-00 30 00.0</td><td>19.5 V</td>
<td>E12 &ndash; A hill</td><td>x</td></tr>
</table></body></html>
"""

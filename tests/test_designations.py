import pytest

from jorbit.designations import aliases, designations_in, is_comet, object_names, pack, unpack
from jorbit.errors import InputError


@pytest.mark.parametrize(
    ("field", "name"),
    [
        ("00433       ", "433"),
        ("A0345       ", "100345"),
        ("z9999       ", "619999"),
        ("~0000       ", "620000"),
        ("~AZaz       ", "3140113"),
        ("     J95X00A", "1995 XA"),
        ("     K07Tf8A", "2007 TA418"),
        ("     _QC0000", "2026 CA620"),
        ("     _QCzzzz", "2026 CL591673"),
        ("     PLS2040", "2040 P-L"),
        ("     T3S4101", "4101 T-3"),
        ("0001I       ", "1I"),
        ("0073P     bc", "73P-BC"),
        ("    PJ94P01b", "P/1994 P1-B"),
        ("    CK88AA30", "C/2088 A103"),
        ("    AK17U010", "A/2017 U1"),
        ("    PK16B14A", "P/2016 BA14"),
        ("    SK03J020", "S/2003 J 2"),
        ("J014S       ", "Jupiter XIV"),
        ("     I01A00A", "A801 AA"),
        ("     J25A00A", "1925 AA"),
        ("    CI82R010", "C/1882 R1"),
        ("    PJ06U00A", "P/1906 UA"),
        ("     C4XYZ12", "C4XYZ12"),
    ],
)
def test_the_mpcs_packing_rules(field, name):
    assert object_names([unpack(field)]) == [name]
    assert pack(name) == field


def test_satellites_and_fragments_of_numbered_comets():
    assert unpack("N089S       ")[0] == "Neptune LXXXIX"
    assert unpack("J014S       ")[0] == "Jupiter XIV"
    assert unpack("0999PK31A01b") == ("999P-B", "P/2031 A1-B", "")


@pytest.mark.parametrize("name", ["", "far too long a name", "ä"])
def test_names_that_cannot_be_packed(name):
    with pytest.raises(InputError, match="does not fit"):
        pack(name)


@pytest.mark.parametrize(
    ("name", "designations"),
    [
        ("(433) Eros", ("433", "", "")),
        ("1 Ceres (A801 AA)", ("1", "A801 AA", "")),
        ("2031 AB12", ("", "2031 AB12", "")),
        ("2040 P-L", ("", "2040 P-L", "")),
        ("Hale-Bopp (C/1995 O1)", ("", "C/1995 O1", "")),
        ("73P/Schwassmann-Wachmann 3-BC", ("73P-BC", "", "")),
        ("67P/Churyumov-Gerasimenko", ("67P", "", "")),
        ("abc", ("", "", "abc")),
    ],
)
def test_designations_in_a_catalogues_name(name, designations):
    assert designations_in(name) == designations


COMETS = """67P; 73P-B; 73P-L; 3D; 1P/Halley; 73P-B/Schwassmann-Wachmann; Halley (1P); P/Halley; Comet Halley;
Hale-Bopp (C/1995 O1); c/1995 o1; C_1995_O1; 1995 O1; X/1106 C1; C/-43 K1; D/1993 F2-A; P/2010 A2; C/2014 UN271; 2I;
3I/ATLAS; I/2019 Q4; 0003I; 0067P; 0073Pb; 0073P      b; CJ95O010; J95O010; DJ93F02a; CK14UR1N; 0001PJ82U010"""
OTHERS = """433; (433) Eros; 1I; 0001I; 1I/'Oumuamua; 1I/2017 U1; 'Oumuamua (A/2017 U1); I/2017 U1; AK17U010; 2024 PT5;
2024 PD; 2024PD; 4015 P-L; 6344P-L; 3138 T-1; P10abcd; C2D4XK2; K24Y04R; S/2019 S 1; Jupiter I; A801 AA; P1234"""


def test_a_comet_is_known_in_every_spelling():
    assert [name for name in COMETS.split(";") if not is_comet(name)] == []
    assert [name for name in OTHERS.split(";") if is_comet(name)] == []


@pytest.mark.parametrize(
    ("name", "alias"),
    [
        ("73P-B/Schwassmann-Wachmann", "73P-B"),
        ("Hale-Bopp (C/1995 O1)", "C/1995 O1"),
        ("Hale-Bopp (C/1995 O1)", "Hale-Bopp"),
        ("433 Eros (A898 PA)", "433"),
        ("K24Y04R", "2024 YR4"),
    ],
)
def test_aliases(name, alias):
    assert alias in aliases(name)


def test_links_are_followed_but_a_reused_label_joins_nothing():
    rows = [
        ("", "", "a"),
        ("", "2031 AB", "a"),
        ("7", "2031 AB", ""),
        ("8", "", "b"),
        ("9", "", "b"),
        ("", "", "b"),
    ]
    assert object_names(rows) == ["7", "7", "7", "8", "9", "b"]

"""The MPC's codes for star catalogues and techniques, beside the names that ADES gives them."""

from jorbit.formats.table.headings import squeezed

_CATALOG_NAMES = (
    "a:USNOA1 b:USNOSA1 c:USNOA2 d:USNOSA2 e:UCAC1 f:Tyc1 g:Tyc2 h:GSC1.0 i:GSC1.1 j:GSC1.2 k:GSC2.2 l:ACT m:GSCACT "
    "n:SDSS8 o:USNOB1 p:PPM q:UCAC4 r:UCAC2 s:USNOB2 t:PPMXL u:UCAC3 v:NOMAD w:CMC14 x:Hip2 y:Hip1 z:GSC A:AC "
    "B:SAO1984 C:SAO D:AGK3 E:FK4 F:ACRS G:LickGas H:Ida93 I:Perth70 J:COSMOS K:Yale L:2MASS M:GSC2.3 N:SDSS7 "
    "O:SSTRC1 P:MPOSC3 Q:CMC15 R:SSTRC4 S:URAT1 T:URAT2 U:Gaia1 V:Gaia2 W:Gaia3 X:Gaia3E Y:UCAC5 Z:ATLAS2 0:IHW "
    "1:PS1_DR1 2:PS1_DR2 3:Gaia_Int 4:GZ 5:UBSC 6:Gaia_2016 "
    # As people write them.
    "a:USNO-A1.0 b:USNO-SA1.0 c:USNO-A2.0 d:USNO-SA2.0 f:Tycho1 g:Tycho2 o:USNO-B1.0 U:GaiaDR1 V:GaiaDR2 W:GaiaDR3 "
    "X:GaiaEDR3"
)
_CATALOGS = {squeezed(entry[2:]): entry[0] for entry in _CATALOG_NAMES.split()}

# By column 15. The first letter for a technique is the one that is written.
TECHNIQUES = {
    **dict.fromkeys("CcDSVW", "CCD"),
    **dict.fromkeys("P AZ", "PHO"),
    **{
        "B": "CMO",
        "T": "MER",
        "M": "MIC",
        "e": "ENC",
        "E": "OCC",
        "H": "PMT",
        "N": "NOR",
        "n": "VID",
    },
}


def catalog_code(name: str) -> str | None:
    """Return the code of a star catalogue: "" if none is stated, and None if it is not known."""
    if len(name) <= 1:
        return name
    return "" if name.upper() == "UNK" else _CATALOGS.get(squeezed(name))

"""The MPC's codes for star catalogues and techniques, beside the names that ADES gives them."""

from jorbit.formats.table.headings import squeezed

# By the code in column 72: the name in ADES, and then any that people write instead.
_CATALOG_NAMES = {
    "a": ["USNOA1", "USNO-A1.0"],
    "b": ["USNOSA1", "USNO-SA1.0"],
    "c": ["USNOA2", "USNO-A2.0"],
    "d": ["USNOSA2", "USNO-SA2.0"],
    "e": ["UCAC1"],
    "f": ["Tyc1", "Tycho1"],
    "g": ["Tyc2", "Tycho2"],
    "h": ["GSC1.0"],
    "i": ["GSC1.1"],
    "j": ["GSC1.2"],
    "k": ["GSC2.2"],
    "l": ["ACT"],
    "m": ["GSCACT"],
    "n": ["SDSS8"],
    "o": ["USNOB1", "USNO-B1.0"],
    "p": ["PPM"],
    "q": ["UCAC4"],
    "r": ["UCAC2"],
    "s": ["USNOB2"],
    "t": ["PPMXL"],
    "u": ["UCAC3"],
    "v": ["NOMAD"],
    "w": ["CMC14"],
    "x": ["Hip2"],
    "y": ["Hip1"],
    "z": ["GSC"],
    "A": ["AC"],
    "B": ["SAO1984"],
    "C": ["SAO"],
    "D": ["AGK3"],
    "E": ["FK4"],
    "F": ["ACRS"],
    "G": ["LickGas"],
    "H": ["Ida93"],
    "I": ["Perth70"],
    "J": ["COSMOS"],
    "K": ["Yale"],
    "L": ["2MASS"],
    "M": ["GSC2.3"],
    "N": ["SDSS7"],
    "O": ["SSTRC1"],
    "P": ["MPOSC3"],
    "Q": ["CMC15"],
    "R": ["SSTRC4"],
    "S": ["URAT1"],
    "T": ["URAT2"],
    "U": ["Gaia1", "GaiaDR1"],
    "V": ["Gaia2", "GaiaDR2"],
    "W": ["Gaia3", "GaiaDR3"],
    "X": ["Gaia3E", "GaiaEDR3"],
    "Y": ["UCAC5"],
    "Z": ["ATLAS2"],
    "0": ["IHW"],
    "1": ["PS1_DR1"],
    "2": ["PS1_DR2"],
    "3": ["Gaia_Int"],
    "4": ["GZ"],
    "5": ["UBSC"],
    "6": ["Gaia_2016"],
}
_CATALOGS = {squeezed(name): code for code, names in _CATALOG_NAMES.items() for name in names}

# By the code in column 15. The first code for a technique is the one that is written.
TECHNIQUES = {
    **dict.fromkeys("CcDSVW", "CCD"),
    **dict.fromkeys("P AZ", "PHO"),
    "B": "CMO",
    "T": "MER",
    "M": "MIC",
    "e": "ENC",
    "E": "OCC",
    "H": "PMT",
    "N": "NOR",
    "n": "VID",
}


def catalog_code(name: str) -> str | None:
    """Return the code of a star catalogue: "" if none is stated, and None if it is not known."""
    if len(name) <= 1:
        return name
    return "" if name.upper() == "UNK" else _CATALOGS.get(squeezed(name))

"""Reading and writing observations, positions and orbits. Formats are found from the content."""

from jorbit.dates import format_date, parse_date
from jorbit.formats.astrometry.mpc80 import write_mpc80
from jorbit.formats.exclusion import exclude
from jorbit.formats.inspection import inspect
from jorbit.formats.orbits.catalog_writers import write_comet_els, write_mpcorb
from jorbit.formats.orbits.orbit_file import orbit_file_text
from jorbit.formats.readers import (
    identify,
    read_conjunctions,
    read_observations,
    read_orbits,
    read_positions,
)
from jorbit.formats.writers import TableWriter, atomic_write
from jorbit.records.positions import Positions

__all__ = [
    "Positions",
    "TableWriter",
    "atomic_write",
    "exclude",
    "format_date",
    "identify",
    "inspect",
    "orbit_file_text",
    "parse_date",
    "read_conjunctions",
    "read_observations",
    "read_orbits",
    "read_positions",
    "write_comet_els",
    "write_mpc80",
    "write_mpcorb",
]

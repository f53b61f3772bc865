"""The observer tables of JPL's Horizons, restated as the records of ADES."""

import dataclasses
import re

from jorbit.formats.astrometry.radar import Record
from jorbit.formats.astrometry.sightings import Sightings
from jorbit.formats.astrometry.tables import table_sightings
from jorbit.formats.text.answers import Answer, answers
from jorbit.formats.text.decoding import Text
from jorbit.formats.text.reporting import Log, shown
from jorbit.formats.text.stores import record_table
from jorbit.sites import ROVING

_ASK_AGAIN = "Ask Horizons for an observer table from the Earth with quantity 1, astrometric RA and Dec, in the ICRF."
_ASTROMETRIC = re.compile(r"R\.A\._*\((?:ICRF|J2000)(?![^)]*APP)[^)]*\)")
_DATE = r'[\s"]*(?P<date>\d{4}-\w{3}-\d\d +\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?[\s,;"]*(?P<jd>\d{7}\.\d+)?'
_DIRECTION = re.compile(r"\D*?(\d\d \d\d \d\d\.\d+|\d{1,3}\.\d+) +([+-]\d\d \d\d \d\d\.\d+|[+-]?\d\d?\.\d+)(?!\S)")


def _site(answer: Answer, log: Log) -> Record:
    if not (centre := answer.field("Center body name")).endswith("(399)"):
        log.fail(f"the observer is at {shown(centre)}, and not on the Earth. {_ASK_AGAIN}")
    if answer.field("Center-site name").upper() in ("GEOCENTRIC", "BODY CENTER"):
        return {"stn": "500"}
    place = re.findall(r"[+-]?\d*\.\d+(?:E[+-]?\d+)?", answer.field("Center geodetic"))
    if len(place) != 3:
        log.fail(f"the header has no line 'Center geodetic' with the site. {_ASK_AGAIN}")
    return {"stn": ROVING, "sys": "WGS84", "pos1": place[0], "pos2": place[1], "pos3": float(place[2]) * 1e3}


def _sightings(answer: Answer, log: Log) -> Sightings:
    names = answer.names.strip("\n")
    if not (column := _ASTROMETRIC.search(names)):
        log.fail(f"this Horizons table has no astrometric RA and Dec. {_ASK_AGAIN}")
    if not (scale := re.search(r"DATE_+(?:\((UT|TT)\)|JD(UT|TT))", names)) or re.search(r"\(ZONE\)|UT[+-]\d", names):
        log.fail("the times are not in UT or TT. Ask Horizons again, with no time zone.")
    shared = {"name": answer.target} | _site(answer, log)
    separator = next((mark for mark in ";,\t" if mark in names), None)
    records = {}
    for number, line in answer.rows:
        if line.lstrip().startswith(">"):
            continue  # "Daylight Cut-off Requested"
        date = re.match(_DATE, line)
        if separator:
            place = names[: column.start()].count(separator)
            direction = [cell.strip(' "') for cell in line.split(separator)[place : place + 2]]
        else:
            found = _DIRECTION.match(line, max(column.start() - 1, date.end() if date else 0))
            direction = list(found.groups()) if found and found.start(1) <= column.end() else []
        if not (date and (date["jd"] or date["date"]) and len(direction) == 2):
            log.bad(number, "the row lacks its date, RA or Dec. Restore or remove it.")
            continue
        time = {f"time ({scale[1] or scale[2]})": date["jd"] or date["date"]}
        records[number] = shared | time | {"ra": direction[0], "dec": direction[1]}
    if not records:
        return Sightings(None, [])
    # Only decimals are degrees.
    heading = "ra" if any(" " in str(record["ra"]) for record in records.values()) else "ra_deg"
    rows = [{heading if key == "ra" else key: value for key, value in record.items()} for record in records.values()]
    part = table_sightings(record_table(rows, log, [*records]))
    # The dates are those that were asked for, however few their digits.
    return part._replace(optical=part.optical and dataclasses.replace(part.optical, time_rounding=None))


def horizons_sightings(text: Text) -> list[Sightings]:
    """Read the astrometric directions."""
    return [_sightings(answer, text.log) for answer in answers(text)]

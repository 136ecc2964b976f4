"""What a column's heading says that it holds."""

import re

from aoi_env.tables import cells as cell_values
from aoi_env.tables.cells import Heading
from aoi_env.tables.table import Table
from aoi_env.tables.units import time_unit

TIME = re.compile(
    r"\b(rtts?|laten(cy|cies|z)|delay|air ?time|toa|time ?on ?air|duration|elapsed|round ?trip|ping"
    r"|(service|response|reply|tx|transmission|transfer) ?time|service|took|dauer)\b"
)
_OTHER = re.compile(
    r"\b(rssi|snr|sinr|sf|spreading|bw|bandwidth|freq|frequency|channel|size|bytes|length|payload"
    r"|ttl|power|battery|temp|temperature|humidity|lat|lon|latitude|longitude|distance|jitter"
    r"|throughput|port|status|result|success|lost|loss|error|comments?|notes?|remarks?"
    r"|description|units?|gateway|dr|data ?rate|retries|retry|attempts|hops?|mcs|qos|code)\b"
)
# In a table with a column for each source, these may be the sources' names.
PERHAPS_OTHER = re.compile(
    r"\b(address|register|dist|range|speed|altitude|len|tries|heap|volt(s|age)|met(re|er)s)\b"
    r"|([a-z] (k?m|dbm?|[kmg]?(hz|bps))| ppm)$"
)
OTHER_TIME = re.compile(
    r"(?<!\bor )\b(jitter|interval|period|gap|timeout|deadline|keep ?alive|uptime)s?$"
)
_NO_MEASURE = re.compile(r"\b(port|size|bytes|status|code|id|no|nr|num|number|count|seq|ok)$")
GAP = re.compile(r"\b(delta|dt|diff|since|inter ?arrival|iat)\b")


def names_a_time(heading: Heading) -> bool:
    """The last word says what it is: `ping_size` is a size."""
    is_no_measure = heading.mentions(_NO_MEASURE) and not (heading.unit or "ms" in heading.words)
    return heading.mentions(TIME) and not (is_no_measure or heading.mentions(OTHER_TIME))


def is_other(table: Table, column: int) -> bool:
    """Whether its heading names something that is neither a time nor a source."""
    return table.headings[column].mentions(_OTHER)


def has_a_unit(table: Table, column: int) -> bool:
    heading = table.headings[column]
    units = {
        heading.unit,
        time_unit(heading.key) if len(heading.key) == 2 else None,
        *map(cell_values.unit_in, table.sample(column)[:20]),
    }
    return heading.leaf.key == "time" or bool(units - {None, "%"})

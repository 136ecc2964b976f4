"""Whether a file is one that `aoi design` wrote, in any release, and so may be replaced unasked.

Keep each release's shapes here when the output changes.
"""

import csv
import io
import json
import re
from pathlib import Path

from evaluation.output.c_text import is_sealed

_LARGEST = 1 << 30
_NUMBERS = r"[\d ,\n]+"
_HEADER = re.compile(
    r"/\* A cyclic polling schedule, written by aoi-env\. .*\n(?: \*.*\n)+"
    r"#ifndef \w+\n#define \w+\n\n(?:#include <std\w+\.h>\n)+\n(?:#define \w+ \d+u?\n){3}\n"
    r"typedef \w+ \w+;\n\n"
    rf"static const \w+ \w+\[\w+\] = \{{\n{_NUMBERS}\}};\n\n"
    r"/\*.*\*/\nstatic inline \w+ \w+_next_source\(.*\n\{\n(?:    .*\n){4}\}\n\n"
    r"/\*.*\*/\nstatic inline .*_source_name\(.*\n\{\n"
    r'    static .*\n(?:        ".*",?\n)++    \};\n    return .*\n\}\n\n#endif\n'
)
_TEXT = re.compile(
    r"\S.*\n(?:  .+\n)*\nAoI {12}.+\npeak AoI {7}.+\nsampling rate  .+\n(?:[\w ]{14} \S.*\n)+\n"
    r"(?:Pattern of|Probabilities|An index).+\n(?:  .+\n)*+"
    r"(?:\n *# +source .+\n[─-]+\n(?:[ \d].+\n)++)?"
)
_CSV_COLUMNS = (["position", "source", "name"], ["source", "name", "probability"])
_MORE_CSV_COLUMNS = (["server"], ["idle_time"], ["server", "idle_time"])
_JSON_KEYS = {"format", "system", "bounds", "policy", "aoi", "sampling_rate", "gap", "sources"}


def is_written_design(path: Path) -> bool:
    """An empty file counts too, as there is nothing to lose."""
    try:
        if path.stat().st_size > _LARGEST:
            return False
        text = path.read_text("utf-8")
    except (OSError, ValueError):
        return False
    is_text = bool(_HEADER.fullmatch(text) or _TEXT.fullmatch(text) or is_sealed(text))
    return not text or is_text or _is_json(text) or _is_csv(text)


def _is_json(text: str) -> bool:
    try:
        data = json.loads(text)
    except (ValueError, RecursionError):
        return False
    return isinstance(data, dict) and data.keys() >= _JSON_KEYS


def _is_csv(text: str) -> bool:
    rows = csv.reader(io.StringIO(text))
    try:
        head = next(rows)
        if head[:3] == _CSV_COLUMNS[0] and head[3:] in _MORE_CSV_COLUMNS:
            return all(len(row) == len(head) and row[0].isdecimal() for row in rows)
        if head not in _CSV_COLUMNS:
            return False
        return all(len(row) == 3 and row[0] == str(n) for n, row in enumerate(rows))
    except csv.Error:
        return False

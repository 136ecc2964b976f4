"""A table of plain values, saved as loggers and spreadsheets would save it."""

import csv
import gzip
import io
import json
from dataclasses import dataclass

import openpyxl

_KINDS = {"text": 78, "jsonl": 13, "json": 3, "xlsx": 6}
_DELIMITERS = {",": 66, ";": 17, "\t": 11, "|": 3, " ": 3}
_ENCODINGS = {"utf-8": 78, "utf-8-sig": 12, "cp1252": 6, "utf-16": 4}
DELIMITER_NAMES = {",": "comma", ";": "semicolon", "\t": "tab", "|": "pipe", " ": "space"}


def pick(rng, frequencies):
    return rng.choices(list(frequencies), list(frequencies.values()))[0]


@dataclass
class Dialect:
    kind: str
    delimiter: str
    decimal: str
    encoding: str
    newline: str
    quoting: int
    has_header: bool
    preamble: str
    packed: bool

    @classmethod
    def draw(cls, rng):
        kind = pick(rng, _KINDS)
        delimiter = pick(rng, _DELIMITERS)
        share_of_commas = {";": 0.7, "\t": 0.2}.get(delimiter, 0) if kind == "text" else 0
        preambles = {"": 92, "# logger 2.1\n# poll log\n": 5, "Export of measurements\n\n": 3}
        return cls(
            kind=kind,
            delimiter=delimiter,
            decimal="," if rng.random() < share_of_commas else ".",
            encoding=pick(rng, _ENCODINGS),
            newline=rng.choice(["\n", "\r\n"]),
            quoting=pick(rng, {csv.QUOTE_MINIMAL: 9, csv.QUOTE_ALL: 1}),
            has_header=kind != "text" or rng.random() > 0.02,
            preamble=pick(rng, preambles),
            packed=kind != "xlsx" and rng.random() < 0.03,
        )

    def number(self, value):
        return str(value).replace(".", self.decimal)

    def save(self, stem, headings, rows):
        """Write the rows to a file at `stem`, and return its path."""
        if self.kind == "xlsx":
            return _save_workbook(stem, headings, rows)
        records = [dict(zip(headings, row, strict=True)) for row in rows]
        if self.kind == "jsonl":
            content = "".join(json.dumps(record) + "\n" for record in records).encode()
        elif self.kind == "json":
            content = json.dumps(records, indent=2).encode()
        else:
            content = self._text(headings, rows)
        suffix = ".csv" if self.kind == "text" else f".{self.kind}"
        if self.packed:
            suffix += ".gz"
            content = gzip.compress(content)
        path = stem.with_name(stem.name + suffix)
        path.write_bytes(content)
        return path

    def _text(self, headings, rows):
        text = io.StringIO()
        writer = csv.writer(
            text, delimiter=self.delimiter, quoting=self.quoting, lineterminator=self.newline
        )
        if self.has_header:
            text.write(self.preamble.replace("\n", self.newline))
            writer.writerow(headings)
        for row in rows:
            cells = [self.number(cell) if isinstance(cell, float) else cell for cell in row]
            if self.delimiter == " ":
                cells = ["NaN" if cell is None else cell for cell in cells]
            writer.writerow(cells)
        return text.getvalue().replace("\u202f", self._narrow_space()).encode(self.encoding)

    def _narrow_space(self):
        return " " if self.encoding == "cp1252" else "\u202f"


def _save_workbook(stem, headings, rows):
    book = openpyxl.Workbook()
    for row in [headings, *rows]:
        book.active.append(row)
    path = stem.with_name(stem.name + ".xlsx")
    book.save(path)
    return path

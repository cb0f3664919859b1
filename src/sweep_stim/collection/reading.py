"""Reads sinter's CSV files as sinter, a spreadsheet or a data-frame library saved them, with no shot counted twice."""

from __future__ import annotations

import csv
import itertools
import json
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path

import sinter

from sweep_stim._base.files import PathLike, decode_text, identity

COLUMNS = ("shots", "errors", "discards", "seconds", "decoder", "strong_id", "json_metadata", "custom_counts")
_COUNTS = COLUMNS[:3]
_REQUIRED = COLUMNS[:-1]  # Older versions of sinter wrote no custom counts.
_COLUMN_BY_BARE_NAME = {name.replace("_", ""): name for name in COLUMNS}
_SEPARATORS = ",;\t|"
_NO_LIMIT = 2**31 - 1  # The most that Python takes on Windows.

_WORKBOOK_SIGNATURES = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # The first bytes of a zip file, such as .xlsx, and of .xls.
_IN_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")  # Such as "1,234" or "1.234.567".
_NUMBER = re.compile(r"\+?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?")
_STRONG_ID = re.compile(r"[0-9a-f]{64}")
_UNDECODED = re.compile("[\udc80-\udcff]")  # What Python's "surrogateescape" leaves of a byte that is not UTF-8.


def read_stats(*paths: PathLike) -> list[sinter.TaskStats]:
    """Reads sinter CSV files, as sinter or a spreadsheet saved them.

    Args:
        *paths: The files. One that is named more than once, by any path, counts once.

    Returns:
        The statistics of each task, that is of each `strong_id`, added up over the rows and files.

    Raises:
        ValueError: A line cannot be read, or could be read in two ways. The message names it.
    """
    files = {identity(path) or path: Path(path) for path in paths}.values()
    rows: dict[Path, list[sinter.TaskStats]] = {}
    for path in files:
        sheet = parse_sheet(path.read_bytes(), path)
        if sheet.is_cut_off:
            warnings.warn(f"The last line of {path} was cut off while being written, and is not counted.", stacklevel=2)
        rows[path] = sheet.stats
    _warn_of_copies(rows)
    return combine(itertools.chain.from_iterable(rows.values()))


def _warn_of_copies(rows: dict[Path, list[sinter.TaskStats]]) -> None:
    """Warns if one file looks like a copy of another. Both still count, since rows can be equal by chance."""
    for (first, ones), (second, others) in itertools.combinations(rows.items(), 2):
        if ones and others and all(one == other for one, other in zip(ones, others, strict=False)):
            warnings.warn(
                f"{first} and {second} begin with the same rows, and both are counted. "
                "If one is a copy of the other, leave it out.",
                stacklevel=3,
            )


def combine(stats: Iterable[sinter.TaskStats]) -> list[sinter.TaskStats]:
    """Adds up the statistics that have the same `strong_id`."""
    total: dict[str, sinter.TaskStats] = {}
    for stat in stats:
        earlier = total.get(stat.strong_id)
        try:
            total[stat.strong_id] = stat if earlier is None else earlier + stat
        except ValueError:
            raise ValueError(
                f"Rows with the strong_id {stat.strong_id} differ in their decoder or metadata, one having "
                f"{stat.decoder} and {stat.json_metadata}. Edit all the rows of a task alike."
            ) from None
    return list(total.values())


class _Incomplete(ValueError):
    """A problem that a line would have if a crash had cut it off."""


@dataclass
class Sheet:
    """What a file holds.

    Attributes:
        names: The header's cells as they are written.
        columns: sinter's name for each of those cells, or None for a column of the user's own.
        rows: The cells of each record.
        stats: The statistics of each record.
        comments: The lines that start with "#".
        is_cut_off: Whether the last line ends before its record does. It is not among the records.
    """

    names: list[str] = field(default_factory=lambda: list(COLUMNS))
    columns: list[str | None] = field(default_factory=lambda: list(COLUMNS))
    rows: list[list[str]] = field(default_factory=list)
    stats: list[sinter.TaskStats] = field(default_factory=list)
    comments: list[str] = field(default_factory=list)
    is_cut_off: bool = False


def parse_sheet(data: bytes, path: Path) -> Sheet:
    """Reads every record in the contents of the file at `path`, or names the line that it cannot read."""
    text = _text_of(data, path)
    if not text.strip() or sinter.CSV_HEADER.startswith(text):  # Nothing, or a header that a crash cut off.
        return Sheet()
    lines = text.split("\n")
    header_number, separator, names = _find_header(lines, path)
    sheet = Sheet(names, [_column_of(name) for name in names])
    rows = [
        *_rows_above(lines[: header_number - 1], separator, sheet),
        *_rows(lines[header_number:], header_number + 1, separator, sheet),
    ]
    decimal_mark = _decimal_mark([cells for _, cells in rows if cells], sheet.columns)
    for number, cells in rows:
        is_unfinished = number == len(lines)  # No line ending follows it.
        try:
            sheet.stats.append(_stats(_record(cells, sheet.columns, is_unfinished), decimal_mark))
            sheet.rows.append(cells)
        except ValueError as error:
            sheet.is_cut_off = is_unfinished and isinstance(error, _Incomplete)
            if not sheet.is_cut_off:
                message = f"Line {number} of {path} is not a sinter record: {error}. Correct or delete it."
                raise ValueError(message) from None
    return sheet


def _text_of(data: bytes, path: Path) -> str:
    if data.startswith(_WORKBOOK_SIGNATURES):
        raise ValueError(f"{path} is a workbook or an archive, not a CSV file. Save or unpack it as CSV.")
    try:
        # A legacy code page does no harm in a title or a note, so its bytes are refused only in sinter's columns.
        text = decode_text(data, "surrogateescape")
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not UTF-8 or UTF-16 (see byte {error.start}). Save it as UTF-8.") from None
    # Files that were joined end to end have byte-order marks inside, and DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").removesuffix("\x1a")


def _column_of(name: str) -> str | None:
    """sinter's name for a header cell such as " shots" or "Strong ID"."""
    return _COLUMN_BY_BARE_NAME.get(re.sub(r"[\s_#\"-]", "", name).lower())


def _find_header(lines: list[str], path: Path) -> tuple[int, str, list[str]]:
    """The number of the first line that names sinter's columns, its separator and its cells."""
    found: set[str | None] = set()
    # A comment may describe the columns too, so one is the header only if no other line is.
    for number, line in sorted(enumerate(lines, 1), key=lambda numbered: numbered[1].startswith("#")):
        for separator in _SEPARATORS:
            names = _split(line, iter(()), separator)
            columns = Counter(filter(None, map(_column_of, names)))
            if columns.keys() >= set(_REQUIRED):
                if twice := [column for column in columns if columns[column] > 1]:
                    raise ValueError(f"{path} has two columns named {twice[0]}. Rename the one that is not sinter's.")
                return number, separator, names
            found = max(found, set(columns), key=len)
    missing = ", ".join(column for column in _REQUIRED if column not in found)
    cause = f"its header has no column {missing}" if found else "it has no header"
    raise ValueError(f"{path} is not a sinter CSV file: {cause}. The header should be {','.join(COLUMNS)}")


def _split(line: str, following: Iterator[str], separator: str) -> list[str]:
    """The cells of the row that starts on `line`, or none if its quotes do not pair up.

    A cell in quotes may run on into the `following` lines, which are then used up.
    """
    limit = csv.field_size_limit(_NO_LIMIT)  # sinter writes cells that are longer than Python reads by default.
    source = (f"{each}\n" for each in itertools.chain([line.strip(" ")], following))
    try:
        cells = next(csv.reader(source, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return []
    finally:
        csv.field_size_limit(limit)
    # A spreadsheet that expects another separator puts a whole row in one cell, and saves that in quotes.
    if line.startswith('"') and not any(cells[1:]) and separator in cells[0]:
        return _split(cells[0], iter(()), separator)
    return [cell.strip() for cell in cells]


def _rows_above(lines: list[str], separator: str, sheet: Sheet) -> Iterator[tuple[int, list[str]]]:
    """The records among the lines above the header. Those lines are titles, unless the sheet has been sorted."""
    for number, line in enumerate(lines, 1):
        may_be_record = _STRONG_ID.search(line) or (line.count(separator) >= len(_COUNTS) and "{" in line)
        if may_be_record or line.startswith("#"):
            yield from _rows([line], number, separator, sheet)


def _rows(lines: list[str], first: int, separator: str, sheet: Sheet) -> Iterator[tuple[int, list[str]]]:
    """The line number and cells of each row that is not empty, a comment or the header over again.

    Comments are added to the sheet's.
    """
    numbered = enumerate(lines, first)
    for number, line in numbered:
        if not line.strip(f'{_SEPARATORS} "') or line.startswith("```"):
            continue
        if _is_comment(line, sheet):
            sheet.comments.append(line)
            continue
        cells = _split(line, (later for _, later in numbered), separator)
        if not _is_header(cells, sheet):
            yield number, cells


def _is_comment(line: str, sheet: Sheet) -> bool:
    if not line.lstrip(' "').startswith("#"):
        return False
    # In a record, "#" may start a note in the first column, or stand for a number too wide for its cell.
    may_be_record = sheet.columns[0] is None or re.match(r"#{3,}[,;\t|]", line)
    return not (may_be_record and _STRONG_ID.search(line))


def _is_header(cells: list[str], sheet: Sheet) -> bool:
    pairs = itertools.zip_longest(cells, sheet.columns)
    return all(_column_of(cell or "") == column for cell, column in pairs)


def _record(cells: list[str], columns: list[str | None], is_unfinished: bool) -> dict[str, str]:
    """The text in each of sinter's columns."""
    if not cells:
        raise _Incomplete("its quotes do not pair up")
    record = {column: cell for column, cell in zip(columns, cells, strict=False) if column}
    # sinter itself appends short rows to a file that has extra columns, and spreadsheets drop empty last cells.
    needed = set(filter(None, columns)) if is_unfinished else set(_REQUIRED)
    if not record.keys() >= needed or any(cells[len(columns) :]):
        raise _Incomplete(f"it has {len(cells)} fields, and the header has {len(columns)}")
    return record


def _stats(record: dict[str, str], decimal_mark: str | None) -> sinter.TaskStats:
    for column, text in record.items():
        if not text and column in _REQUIRED:
            raise ValueError(f"its {column} is empty")
        if _UNDECODED.search(text):
            raise ValueError(f"its {column} is not UTF-8, which the file should be saved as")
    # A count such as "0.000" or "1234.000" shows that the counts are written with three decimals.
    has_three_decimals = any(re.fullmatch(r"(\d{4,}|0)[.,]000", record[column]) for column in _COUNTS)
    shots, errors, discards = (_count(record[name], name, decimal_mark, has_three_decimals) for name in _COUNTS)
    if errors + discards > shots:
        raise ValueError(f"it has {errors} errors and {discards} discards in only {shots} shots")
    custom_counts = _json(record.get("custom_counts") or "{}", "custom_counts")
    if not isinstance(custom_counts, dict) or not all(isinstance(count, int) for count in custom_counts.values()):
        raise ValueError("its custom_counts are not whole numbers by name")
    return sinter.TaskStats(
        shots=shots,
        errors=errors,
        discards=discards,
        seconds=float(_number(record["seconds"], "seconds")),
        decoder=record["decoder"],
        strong_id=record["strong_id"],
        json_metadata=_json(record["json_metadata"], "json_metadata"),
        custom_counts=Counter(custom_counts),
    )


def _json(text: str, column: str) -> object:
    try:
        return json.loads(text)
    except ValueError:
        raise _Incomplete(f"its {column}, {text[:60]!r}, is not JSON") from None


def _decimal_mark(rows: list[list[str]], columns: list[str | None]) -> str | None:
    """The point or comma that the file's seconds are written with, if they show one and only one."""
    index = columns.index("seconds")
    seconds = [cells[index] for cells in rows if index < len(cells)]
    marks = {mark for text in seconds if not _IN_THOUSANDS.fullmatch(text) for mark in re.findall("[.,]", text)[-1:]}
    return marks.pop() if len(marks) == 1 else None


def _number(text: str, column: str) -> Decimal:
    """Reads "1234.5", "1234,5", "1,234.5", "1.234,5", "1 234,5" or "1.2345E+03": the last mark is the decimal one."""
    plain = re.sub(r"(?<=\d)[\s'\u2019](?=\d{3})", "", text)
    if (grouped := re.fullmatch(r"(.+)[.,](\d*)", plain)) and _IN_THOUSANDS.fullmatch(grouped[1]):
        plain = f"{re.sub('[.,]', '', grouped[1])}.{grouped[2]}"
    plain = plain.replace(",", ".")
    if not _NUMBER.fullmatch(plain):
        raise ValueError(f"its {column}, {text[:60]!r}, is not a number of 0 or more")
    return Decimal(plain)


def _count(text: str, column: str, decimal_mark: str | None, has_three_decimals: bool) -> int:
    """Reads a whole number. "1.000" is a thousand or one only where the rest of the file shows which."""
    if grouped := _IN_THOUSANDS.fullmatch(text):
        mark, has_more_groups = grouped.groups()
        if has_more_groups or (decimal_mark not in (None, mark) and not has_three_decimals):
            return int(text.replace(mark, ""))
        if not has_three_decimals:
            raise ValueError(
                f"its {column}, {text}, may have a decimal mark or a thousands separator, so write it with neither"
            )
    number = _number(text, column)
    if number != int(number):
        raise ValueError(f"its {column}, {text}, is not a whole number")
    _, digits, exponent = number.as_tuple()
    if len(digits) > 1 and int(exponent) > 0:  # A spreadsheet shows 1234567 as "1.23E+06".
        raise ValueError(f"its {column}, {text}, may have been rounded, so write all its digits")
    return int(number)

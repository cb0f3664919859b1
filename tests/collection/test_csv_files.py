import csv
import io
import os
from collections import Counter

import pytest
import sinter

from sweep_stim.collection import read_stats
from sweep_stim.collection.appending import appending


def stat(name, shots, errors, **more):
    metadata = {"L": 4, "note": 'a, "b"; ψ', "p": 0.5}
    return sinter.TaskStats(
        strong_id=name * 64, decoder="sweep", json_metadata=metadata, shots=shots, errors=errors, seconds=0.25, **more
    )


STATS = [stat("a", 2000, 1024, custom_counts=Counter(fail=3)), stat("b", 1_000_000, 7, discards=256)]
NEW = stat("c", 10, 1, custom_counts=Counter(fail=1))
CLEAN = "".join(f"{line}\n" for line in [sinter.CSV_HEADER, *(each.to_csv_line() for each in STATS)])
HEADER, *ROWS = ([cell.strip() for cell in row] for row in csv.reader(io.StringIO(CLEAN)))


def table(rows=(HEADER, *ROWS), **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return text.getvalue()


def numbers(count, seconds="0.25", **dialect):
    return table([HEADER, *([*(count(int(n)) for n in row[:3]), seconds, *row[4:]] for row in ROWS)], **dialect)


def with_notes(note):
    return table([[*HEADER, "notes"], [*ROWS[0], note], ROWS[1]])


SPELLINGS = {
    "tabs, UTF-16": table(delimiter="\t").encode("utf-16"),
    "tabs, no quotes": "\n".join("\t".join(row) for row in (HEADER, *ROWS)),
    "sep line": "sep=;\n" + table(delimiter=";"),
    "titles": 'My "run, of 2024\n\nexported,today\n' + CLEAN + ",,,\n",
    "capitals": table([[name.replace("_", " ").title() for name in HEADER], *ROWS]),
    "header as a comment": "# " + CLEAN.lstrip(),
    "decimal commas": numbers(lambda n: f"{n},0", "0,25", delimiter=";"),
    "floats": numbers(lambda n: f"{n}.0"),
    "three decimals": numbers(lambda n: f"{n}.000"),
    "exponents": numbers(lambda n: f"{n:.18e}", "2.5E-01"),
    "thousands": numbers(lambda n: f"{n:,}"),
    "German thousands": numbers(lambda n: f"{n:,}".replace(",", "."), "0,25", delimiter=";"),
    "French thousands": numbers(lambda n: f"{n:,}".replace(",", "\u202f"), "0,25", delimiter=";"),
    "columns reversed": table([row[::-1] for row in (HEADER, *ROWS)]),
    "index column": table([[index, *row] for index, row in zip(("", 0, "#1"), (HEADER, *ROWS), strict=True)]),
    "header sorted down": table([ROWS[0], HEADER, ROWS[1]]),
    "files joined": table([HEADER, ROWS[0]]) + "\ufeff" + table([HEADER, ROWS[1]]),
    "all in one column": table([[line] for line in CLEAN.splitlines()], delimiter=";"),
    "note of two lines": with_notes("one\n# two"),
    "note in a code page": with_notes("größe").encode("cp1252"),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "stats.csv"


def save(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path.read_bytes()


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_reads_and_resumes_as_the_clean_file_does(path, content, recwarn):
    original = save(path, content)
    assert read_stats(path) == STATS and not recwarn
    with appending(path) as append:
        append(NEW)
    assert read_stats(path) == sinter.read_stats_from_csv_files(path) == [*STATS, NEW]
    if not path.read_bytes().startswith(original):
        assert "stats.csv.bak" in str(recwarn.pop().message)
        assert path.with_name("stats.csv.bak").read_bytes() == original


@pytest.mark.filterwarnings("ignore:.*rewritten")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_notes_comments_and_old_backups_survive(path, encoding):
    path.with_name("stats.csv.bak").write_text("older")
    save(path, ("# by me\n" + with_notes("ran on node 7")).encode(encoding))
    with appending(path) as append:
        append(NEW)
    comment, *lines = path.read_text().splitlines()
    assert comment == "# by me" and [row["notes"] for row in csv.DictReader(lines)][::2] == ["ran on node 7", ""]
    assert path.with_name("stats.csv.bak").read_text() == "older"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (numbers(str).replace("2000", "2.000"), r"Line 2 .* decimal mark or a thousands separator"),
        (numbers(str).replace("2000", "2.00E+03"), "may have been rounded"),
        (numbers(str).replace("2000", "2000.5"), "not a whole number"),
        (numbers(str).replace("2000", "####"), "Line 2 .* not a number"),
        (numbers(str).replace("2000", "1000"), "1024 errors and 0 discards in only 1000 shots"),
        (CLEAN.replace("a" * 64, ""), "strong_id is empty"),
        (CLEAN.replace("strong_id", "id"), "no column strong_id"),
        (CLEAN.replace("custom_counts", "Shots"), "two columns named shots"),
        (CLEAN.replace("sweep", "süß").encode("cp1252"), "decoder is not UTF-8"),
        (with_notes("x").replace(",x", ',"x'), "quotes do not pair up"),
        (CLEAN + "Total,5\n", "Line 4"),
        (CLEAN.replace("b" * 64, "a" * 64).replace("sweep", "mwpm", 1), "differ in their decoder or metadata"),
        (b"PK\x03\x04", "workbook"),
    ],
    ids=lambda value: value if len(value) < 60 and isinstance(value, str) else "",
)
def test_what_cannot_be_read_for_certain_is_named(path, content, message):
    save(path, content)
    with pytest.raises(ValueError, match=message):
        read_stats(path)


def test_a_line_cut_off_anywhere_is_never_miscounted(path):
    line = NEW.to_csv_line()
    for length in range(len(line) - len(line.lstrip()) + 1, line.rindex(',"{""fail') + 1):
        save(path, CLEAN + line[:length])
        with pytest.warns(match="cut off"):
            assert read_stats(path) == STATS
    for length in range(len(line) - 10, len(line)):
        save(path, CLEAN + line[:length])
        with pytest.warns(match="cut off"):
            assert read_stats(path) == STATS


def test_a_file_counts_once_by_any_name_and_a_copy_is_pointed_out(path):
    save(path, CLEAN)
    os.link(path, path.with_name("hard"))
    os.symlink(path, path.with_name("soft"))
    assert read_stats(path, os.path.relpath(path), path.with_name("hard"), path.with_name("soft")) == STATS
    save(path.with_name("copy"), CLEAN)
    with pytest.warns(match="begin with the same rows"):
        assert read_stats(path, path.with_name("copy"))[0].shots == 4000


def test_a_row_that_sinter_wrote_too_long_for_its_own_reader_is_read_and_divided(tmp_path):
    counts = Counter({f'pattern "ψ" {index}': index + 1 for index in range(20_000)})
    stat = sinter.TaskStats(strong_id="a" * 64, decoder="sweep", json_metadata=0, shots=9, custom_counts=counts)
    path = tmp_path / "s.csv"
    path.write_text(f"{sinter.CSV_HEADER}\n{stat.to_csv_line()}\n")
    assert read_stats(path) == [stat] and csv.field_size_limit() == 2**17
    with pytest.warns(match="rewritten"), appending(path) as append:
        append(stat)
    assert sinter.read_stats_from_csv_files(path) == read_stats(path) == [stat + stat]

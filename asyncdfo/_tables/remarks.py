"""Tells the rows of a table from the remarks that a log prints among them, such as warnings."""

import re
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Literal, TypeAlias

Kind: TypeAlias = Literal["row", "remark", "either"]

VALUE = re.compile(
    r"[-+−(]?[$€£]?[.,]?[0-9](?!/[^\W\d])"
    r"|(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?[ -][0-9]{1,2}\b"
)
"""How a number, a date or a time begins."""
FAILED = re.compile(r"[-+]?(?:nan|inf|infinity)|\*+|#.+|n/?a|null|none", re.IGNORECASE)
"""What stands in the place of a number that could not be computed."""
SUMMARY = re.compile(
    r"(?:grand )?(?:totals?|sum|mean|average|avg|min(?:imum)?|max(?:imum)?):*", re.IGNORECASE
)

_TAG = re.compile(
    r"\W*(?:warn(?:ing)?|caution|error|info|note|notice|debug)(?:\s*[:\]!*]| +-+ )\W*\w"
    r"|\W*warn(?:ing)? +\w+ +\w",
    re.IGNORECASE,
)
_TITLE = re.compile(r"\W*(?:stage|phase|pass|cycle|step|iteration|run|case) +[0-9]+\W*", re.IGNORECASE)
# Punctuation, and words that no column is named by.
_SENTENCE = re.compile(
    r"[^\W\d][:,](?:\s|$)|[^\W\d]{4}\.\s*$|!|\.\.\.|\*\*\*|\b(?:is|was|are|were|has|have|will|been|the|not|too"
    r"|of|by|for|with|due|than|now|(?:retry|restart|reduc|start|writ)ing|restarted|reduced|exceeded|reached"
    r"|detected|halved|occurred)\b",
    re.IGNORECASE,
)
_LAST_NUMBERS = re.compile(r"[-+]?\.?[0-9][-+.:/0-9eEdD]*+(?:[\s,;|]+|$)")
_LABELS = re.compile(r"(?:\w*_)?(?:id|name|label|site|station|well|sample|case)(?![^\W_])", re.IGNORECASE)
"""Names of columns in which numbers and words may be mixed."""
_ROWS_SAMPLED = 1000


def is_tagged(line: str) -> bool:
    """Whether it begins as a message does: WARNING: or [info], say."""
    return bool(_TAG.match(line))


def is_sentence(line: str) -> bool:
    return is_tagged(line) or bool(_SENTENCE.search(line))


def announces(line: str) -> bool:
    """Whether the numbers below it may be its own, as those below "Dry cells:" are."""
    return line.rstrip().endswith(":") and not _TITLE.fullmatch(line)


class Columns:
    """Which columns of a table hold numbers, as its first rows show."""

    def __init__(self, names: Sequence[str], rows: Iterable[Sequence[str]], *, is_spaced: bool) -> None:
        self._width, self._is_spaced = (width := len(names)), is_spaced
        self._has_labels = bool(_LABELS.match(names[0]))
        fitting = (row for row in rows if len(row) == width and any(map(VALUE.match, row)))
        sample = list(islice(fitting, _ROWS_SAMPLED))
        self._numeric = []
        for place in range(width):
            # Remarks may outnumber the rows, but they repeat their words.
            cells = {row[place] for row in sample}
            if cells and 2 * sum(map(_is_word, cells)) <= len(cells):
                self._numeric.append(place)

    def classify(self, line: str, cells: Sequence[str]) -> Kind:
        """A row may still be faulty. Reading its cells will then say so."""
        if not cells or VALUE.match(cells[0]) or not any(map(_is_word, cells)):
            return "row"
        # Where text may be a label, or stand for a value that failed, only a tag shows a remark.
        needs_tag = self._width == 1 or 0 not in self._numeric
        if needs_tag and not is_tagged(line):
            return "row"
        # A message that lacks its line end runs into the next row.
        may_hold_row = _count_last_numbers(line) >= len(self._numeric) > 0
        text: Kind = "either" if may_hold_row else "remark"
        fits = len(cells) == self._width
        if needs_tag:
            return "row" if fits and may_hold_row else text
        if SUMMARY.fullmatch(cells[0]) or _TITLE.fullmatch(line):
            return "remark"
        if not self._is_spaced:
            if line.strip() != cells[0] and not is_sentence(" ".join(cells)):
                return "row"
            return "either" if fits and any(map(VALUE.match, cells)) else text
        if fits and sum(_is_word(cells[place]) for place in self._numeric) == 1 and not is_tagged(line):
            # A label, as in "final 10 1.5". But beside a single number, as in "retry 3", it may be none.
            return "row" if len(self._numeric) > 2 or self._has_labels else "either"
        return text if is_sentence(line) or 2 * sum(map(_is_word, cells)) > len(cells) else "either"


def _is_word(cell: str) -> bool:
    return bool(re.search(r"[^\W\d]|=", cell)) and not (VALUE.match(cell) or FAILED.fullmatch(cell))


def _count_last_numbers(line: str) -> int:
    """How many numbers end the line, with only separators between them."""
    count, end = 0, len(line)
    for number in reversed(list(_LAST_NUMBERS.finditer(line))):
        if number.end() != end:
            break
        count, end = count + 1, number.start()
    return count

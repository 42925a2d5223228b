"""Find the row of column names, and match those names to ours however they are spelled."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from skpharmaco.exceptions import RecordError
from skpharmaco.limits import check_file_size
from skpharmaco.messages import shorten

SEARCHED_ROWS = 100
_SHEET_COLUMNS = 16_384


@dataclass(frozen=True)
class Header:
    """The `required` and `optional` columns of a table, and `theirs`: the file's names for them.

    With `others`, columns beyond these are read too. A file `may_lack` some of `theirs`.
    """

    required: Sequence[str]
    optional: Sequence[str] = ()
    theirs: Mapping[str, str] = field(default_factory=dict)
    others: bool = True
    may_lack: Collection[str] = ()

    def score(self, row: Sequence[str]) -> tuple[bool, int]:
        """Tell whether a row has every required name, and count the names that we know."""
        names = set(self.translate(row))
        return set(self.required) <= names, len(names & {*self.required, *self.optional})

    def best_row(self, rows: Sequence[Sequence[str]]) -> tuple[int, tuple[bool, int, int]]:
        """Return the first of the rows that look most like the header, and its rank."""
        ranks = [(*self.score(row), sum(map(bool, map(_key, row)))) for row in rows]
        # Width only counts where nothing matches, to show the likeliest row in an error.
        ranks = [(whole, known, 0 if whole else width) for whole, known, width in ranks]
        best = max(ranks, default=(False, 0, 0))
        return (ranks.index(best) if ranks else 0), best

    def names(self, row: Sequence[str]) -> list[str]:
        """Return our name for each column; it is empty where the file gives none."""
        # A spreadsheet with one far formatted cell saves all of its columns, without names.
        check_file_size("columns", len(row) if len(row) > _SHEET_COLUMNS else sum(map(bool, row)))
        names, found = self.translate(row), [name.strip() for name in row if _key(name)]
        if not found:
            raise RecordError("The file is empty. Export it again.")
        keys = set(map(_key, row))
        for ours, theirs in self.theirs.items():
            if _key(theirs) not in keys and ours not in names and ours not in self.may_lack:
                raise RecordError(
                    f"columns maps {ours!r} to {theirs!r}, but the file has {shorten(found)}. Its "
                    "keys are skpharmaco's column names, and its values are yours."
                )
        if lacking := [name for name in self.required if name not in names]:
            remedy = f" Say which is which, as in columns={{{lacking[0]!r}: 'your name'}}."
            raise RecordError(
                f"There is no column {shorten(lacking)}; the file has {shorten(found)}."
                + remedy * self.others
            )
        if repeated := sorted(name for name, n in Counter(names).items() if name and n > 1):
            raise RecordError(
                f"More than one column stands for {shorten(repeated)}, since letter case and "
                "spaces are ignored. Rename the others, in the file or through columns."
            )
        return names

    def names_in(self, rows: Sequence[Sequence[str]], at: int) -> list[str]:
        """Return the `names` of row `at`, which no error may quote if it could be a record."""
        row = rows[at] if rows else []
        is_whole, n_known = self.score(row)
        below = rows[at + 1 :]
        if not is_whole and n_known < 2 and could_be_record(row, below):
            raise RecordError(
                f"No row names the columns {shorten(self.required)}, and the file seems to have "
                "no header. Add a first row of column names. If it has one, say which column is "
                "which with columns={'person_id': 'your name', ...}."
            )
        return self.names(row)

    def without(self, names: Collection[str]) -> "Header":
        """Return the header of a file that need not hold these columns."""
        required = [name for name in self.required if name not in names]
        optional = [*self.optional, *(name for name in self.required if name in names)]
        may_lack = {*self.may_lack, *names}
        return replace(self, required=required, optional=optional, may_lack=may_lack)

    def renames(self, name: str) -> bool:
        return _key(name) in map(_key, self.theirs.values())

    def wants(self, name: str) -> bool:
        return self.others or name in self.required or name in self.optional

    def translate(self, row: Sequence[str]) -> list[str]:
        ours = {_key(name): name for name in (*self.required, *self.optional)}
        ours |= {_key(theirs): name for name, theirs in self.theirs.items()}
        return [ours.get(_key(name)) or _lower_case(name) for name in row]


def could_be_record(row: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Names seldom start with a digit, hold a long number, or recur in their own column."""
    return any(
        re.search(r"^\W*\d|\d{3}|[\x00-\x08]", cell)
        or (cell.strip() and any(other[k : k + 1] == [cell] for other in below))
        for k, cell in enumerate(row)
    )


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def _lower_case(name: str) -> str:
    return "_".join(unicodedata.normalize("NFC", name).replace("\ufeff", "").lower().split())

"""`read_code_lists`: published lists of codes, from a file."""

import re
import warnings
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

import pandas as pd
import pyarrow as pa

from skpharmaco.api_types import FilePath
from skpharmaco.arguments import flag
from skpharmaco.codes.code_list import CodeList
from skpharmaco.codes.spellings import Item, range_in
from skpharmaco.exceptions import DesignError, RecordError, RecordWarning
from skpharmaco.io.formats.chunks import Options, join_chunks
from skpharmaco.io.formats.encoding import python_encoding
from skpharmaco.io.formats.file_types import file_chunks
from skpharmaco.io.formats.paths import list_files, naming
from skpharmaco.io.parsing.cells import Column, Sheet
from skpharmaco.io.parsing.header import Header
from skpharmaco.io.parsing.ids_and_codes import read_labels

_SUFFIXES = r"(?i)(\.\w+)?(\.(gz|bz2|xz|zst|zip))?$"
_CERTAIN_RANGE = re.compile(r"[A-Za-z].*[^\w.*][A-Za-z].*|\d+\.\d.*\d\.\d+")


def read_code_lists(
    path: FilePath | Sequence[FilePath],
    *,
    code: str,
    name: str | None = None,
    normalize: bool = False,
    encoding: str | None = None,
    sheet: str | None = None,
) -> dict[str, CodeList]:
    """Read lists of codes from a table with a row for each code.

    Codes are kept as they are written, and one that ends in ``*`` is a prefix. Two codes
    join_chunks by a hyphen are a range if both start with a letter or both have a dot, as in
    ``I60-I64`` and ``430.0-438.9``. Rows without a code are left out with a warning.

    Parameters
    ----------
    path : str, Path or list of them
        A file, a folder or a pattern, in any format of `read_records`.
    code : str
        The column of codes.
    name : str, optional
        The column that says which list a row is in. Without it, each file is one list, named
        after the file.
    normalize : bool, default False
        Match codes whatever their dots, letter case and padding, as in `CodeList`.
    encoding, sheet : str, optional
        As for `read_records`.

    Returns
    -------
    dict
        A `CodeList` for each name, in the order of the file.

    See Also
    --------
    CodeList : Add ranges, exclusions and conditions to a list.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import skpharmaco as sp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "codes.csv")
    ...     _ = path.write_text("list,icd9\\nsepsis,038.9\\ninfarction,410.10\\ninfarction,411*\\n")
    ...     sp.read_code_lists(path, code="icd9", name="list")["infarction"]
    CodeList(['410.10', '411*'], name='infarction')
    """
    if not isinstance(code, str) or not isinstance(name, str | None):
        raise DesignError(f"code and name must each name a column; got {code!r} and {name!r}.")
    normalize = flag(normalize, "normalize")
    keys = Header([code]).translate([code] if name is None else [code, name])
    header = Header(list(dict.fromkeys(keys)), others=False)
    encoding = None if encoding is None else python_encoding(encoding)
    chunks = file_chunks(list_files(path), header, Options("code lists", encoding, sheet, keys))
    lists: dict[str, list[str]] = {}
    for source, own in groupby(chunks, key=lambda chunk: chunk.source):
        whole = join_chunks(list(own)).sheet()
        with naming(source):
            found = _lists_in(whole, keys[0], None if name is None else keys[1])
            if name is None and (repeated := found.keys() & lists.keys()):
                raise RecordError(f"Another file is named {min(repeated)!r} too. Rename one.")
        for label, codes in found.items():
            lists.setdefault(label, []).extend(codes)
    return {
        key: CodeList(list(map(_as_item, codes)), normalize=normalize, name=key)
        for key, codes in lists.items()
    }


def _as_item(code: str) -> Item:
    """Read a range where no real code looks like it: NDC and LOINC are digits and hyphens."""
    ends = range_in(code)
    return ends if ends and _CERTAIN_RANGE.fullmatch(code.strip()) else code


def _lists_in(sheet: Sheet, code: str, name: str | None) -> dict[str, list[str]]:
    columns = {column.name: column for column in sheet.columns}
    codes = _as_text(columns[code])
    if codes.values.null_count == len(codes.values):
        raise RecordError(f"{code} holds no code.")
    if codes.blank.any():
        message = codes.problem(codes.values.is_null(), "is empty", "These rows were left out.")
        warnings.warn(f"{sheet.source}: {message}", RecordWarning, stacklevel=3)
    listed = codes.values.drop_null().to_pylist()
    if name is None:
        return {re.sub(_SUFFIXES, "", Path(sheet.source).name, count=1): listed}
    names = _as_text(columns[name]).where(~codes.blank)
    names.refuse(names.values.is_null(), "is empty", "Give each code the name of its list.")
    return pd.Series(listed).groupby(names.values.to_pylist(), sort=False).agg(list).to_dict()


def _as_text(column: Column) -> Column:
    text = read_labels(column, are_ids=False).cast(pa.large_string())
    return Column(column.name, text, None, column.rows)

"""Keep a cohort in one Parquet file. `file.py` lays out the format."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skpharmaco.api_types import FilePath, Frame
from skpharmaco.arguments import flag
from skpharmaco.cohort.partitioned import regroup_by_person
from skpharmaco.cohort.stacked import as_cohort
from skpharmaco.io.formats.paths import as_path
from skpharmaco.io.saved.file import as_table, opened, read_from_pandas, read_rows, writing
from skpharmaco.partitions.frames import held_singly, stack
from skpharmaco.partitions.steps import MappedStep, gather_step
from skpharmaco.tables.frames import is_dask
from skpharmaco.tables.ledger import Ledger, Size

_Version = tuple[int, int]


def save_partitions(cohort: Any, path: Path) -> None:
    """This process writes the file, and holds one partition at a time."""
    with held_singly(cohort.to_delayed(), path.parent) as parts:
        samples = gather_step(_typical_rows, parts)
        # A partition's categories may be its own, but the file has the values spelled out.
        schema = as_table(stack(samples, keep_index=True), spell_out_index=True).schema
        with writing(path, schema) as write:
            for part in (part for part, own in zip(parts, samples, strict=True) if len(own)):
                write(as_table(part.compute(), spell_out_index=True).cast(schema))


def _typical_rows(partition: pd.DataFrame) -> pd.DataFrame:
    """Return the first row with a value in each column. They have the types of the whole."""
    filled = as_cohort(partition).notna().to_numpy()
    return partition.take(np.unique(filled.argmax(axis=0)) if len(partition) else [])


def load_partitions(path: Path) -> Any:
    """Return a partition for each of the file's row groups."""
    with opened(path) as saved:
        n_groups, is_format_1 = saved.file.num_row_groups, saved.is_format_1
    groups = [range(k, min(k + 1, n_groups)) for k in range(max(n_groups, 1))]
    loaded = MappedStep.run(_load, groups, path, _version(path))
    ids, sizes = zip(*loaded.summaries, strict=True)
    ledger = Ledger.of(loaded.header).settle(Size.total(sizes)) if is_format_1 else None
    cohort = loaded.frame(ledger)
    if stack(ids)["person_id"].is_unique:
        return cohort
    return regroup_by_person(cohort)  # Matched sets repeat a person.


def _load(
    groups: range, path: Path, version: _Version
) -> tuple[pd.DataFrame, tuple[pd.DataFrame, Size]]:
    if _version(path) != version:
        raise OSError(f"{path.name} has changed since load_cohort opened it. Load it again.")
    with opened(path) as saved:
        cohort = read_rows(saved, groups)
    return cohort, (cohort[["person_id"]].drop_duplicates(), Size.of(cohort))


def _version(path: Path) -> _Version:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def save_cohort(cohort: Frame, path: FilePath) -> None:
    """Write a cohort to a Parquet file, with its types, categories, index and ``attrs``.

    The write is atomic: whatever happens, `path` holds the old file or the whole new one.

    Parameters
    ----------
    cohort : DataFrame
        From `make_cohort`, `read_omop` or `sample_controls`, with any rows and added columns.
        A partitioned cohort passes through this process one partition at a time.
    path : str or Path

    See Also
    --------
    load_cohort : Reads the file.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import skpharmaco as sp
    >>> cohort = sp.datasets.make_registry(100).cohort()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sp.save_cohort(cohort, pathlib.Path(folder, "cohort.parquet"))
    ...     sp.load_cohort(pathlib.Path(folder, "cohort.parquet")).equals(cohort)
    True
    """
    table = None if is_dask(cohort) else as_table(as_cohort(cohort))
    path = as_path(path).resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(path.parent)!r} to save the cohort in.")
    if table is None:
        save_partitions(cohort, path)
        return
    with writing(path, table.schema) as write:
        write(table)


def load_cohort(path: FilePath, *, partitioned: bool = False) -> Frame:
    """Read a cohort that `save_cohort` wrote, in this release or any earlier one.

    A cohort that pandas' ``to_parquet`` wrote opens too, though not in partitions.

    Parameters
    ----------
    path : str or Path
    partitioned : bool, default=False
        Return a Dask DataFrame, whichever kind was saved. Its partitions hold whole persons, and
        about 100,000 rows at most. The workers must be able to read `path`.

    Returns
    -------
    DataFrame

    Raises
    ------
    RecordError
        If the file is cut off or damaged, is not a saved cohort, or has a newer format.

    See Also
    --------
    save_cohort : Writes the file.
    read_records : Reads a long table from any other file.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import skpharmaco as sp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "cohort.parquet")
    ...     sp.save_cohort(sp.datasets.make_registry(100).cohort(), path)
    ...     len(sp.load_cohort(path))
    100
    """
    if flag(partitioned, "partitioned"):
        return load_partitions(as_path(path).absolute())
    if (cohort := read_from_pandas(as_path(path))) is not None:
        return cohort
    with opened(as_path(path)) as saved:
        cohort = read_rows(saved)
    return Ledger.of_cohort(cohort).store_in(cohort) if saved.is_format_1 else cohort

"""Run fits through joblib, on whichever backend the user chose."""

import sys
from collections.abc import Iterable
from typing import TypeVar

from joblib import Parallel

_Item = TypeVar("_Item")


def progress(items: Iterable[_Item], total: int, description: str) -> Iterable[_Item]:
    from tqdm.auto import tqdm  # On import it warns in a notebook without widgets.

    silent = False if "ipykernel" in sys.modules else None  # None: unless on a terminal.
    return tqdm(items, total=total, desc=description, disable=silent, delay=1, leave=False)


def workers(
    n_jobs: int | None,
    on_dask: Iterable[bool] = (),
    return_as: str = "generator",
    kind: type[Parallel] = Parallel,
) -> Parallel:
    """Fits on a Dask cohort go one by one from this process, as each takes the whole cluster."""
    if any(on_dask):
        return kind(1, backend="sequential", return_as=return_as)
    try:
        return kind(n_jobs, return_as=return_as)
    except ValueError:  # Such a backend as "multiprocessing" gives its results only at the end.
        return kind(n_jobs)

"""Run functions on the partitions of a Dask DataFrame, and hold or gather the results."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import reduce
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

# Called before the first Dask DataFrame is made, by which time Dask is imported anyway.
BEFORE_FIRST_USE: list[Callable[[], None]] = []


def from_parts(parts: Sequence[Any], header: pd.DataFrame) -> Any:
    """Join delayed frames into a Dask DataFrame, and leave their types alone."""
    import dask
    import dask.dataframe as dd

    while BEFORE_FIRST_USE:
        BEFORE_FIRST_USE.pop()()
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(parts, meta=header, verify_meta=False)


def stack(frames: Sequence[pd.DataFrame], *, keep_index: bool = False) -> pd.DataFrame:
    """Join gathered frames. Empty ones have no say in the types."""
    filled = [frame for frame in frames if len(frame)] or frames[:1]
    stacked = pd.concat(with_common_categories(filled), ignore_index=not keep_index)
    stacked.attrs = frames[0].attrs
    return stacked


def with_common_categories(frames: Sequence[pd.DataFrame]) -> list[pd.DataFrame]:
    """pandas joins unequal categories as plain values, so numbered groups would be a quantity."""
    kinds: dict[Any, list[pd.CategoricalDtype]] = {}
    for frame in frames:
        for key, kind in categorical_types(frame).items():
            kinds.setdefault(key, []).append(kind)
    common = {key: _union(own) for key, own in kinds.items()}
    return [with_categories(frame, common) for frame in frames]


def categorical_types(frame: pd.DataFrame) -> dict[Any, pd.CategoricalDtype]:
    return {k: kind for k, kind in frame.dtypes.items() if isinstance(kind, pd.CategoricalDtype)}


def with_categories(frame: pd.DataFrame, kinds: Mapping[Any, pd.CategoricalDtype]) -> pd.DataFrame:
    changed = {
        k: kinds[k] for k, own in categorical_types(frame).items() if kinds.get(k, own) != own
    }
    return frame.astype(changed) if changed else frame


def _union(kinds: Sequence[pd.CategoricalDtype]) -> pd.CategoricalDtype:
    """Keep the order of a partition that has every category, or else sort them."""
    widest = max(kinds, key=lambda kind: len(kind.categories))
    levels = (kind.categories for kind in kinds if len(kind.categories))
    union = reduce(pd.Index.union, levels, widest.categories)
    is_complete = len(union) == len(widest.categories)
    return widest if is_complete else pd.CategoricalDtype(union, widest.ordered)


def keep(parts: Sequence[Any]) -> list[Any]:
    """Hold delayed values on the cluster, whose workers spill to disk and can rebuild them.

    Without a cluster they stay lazy: holding them would fill this process.
    """
    import dask

    return list(dask.persist(*parts) if has_cluster() else parts)


def defer(function: Callable[..., Any], parts: Sequence[Any], *arguments: Any) -> list[Any]:
    """Return ``function(part, *arguments)`` for every delayed part, not yet computed."""
    import dask

    shared = [dask.delayed(argument, traverse=False) for argument in arguments]
    return [dask.delayed(function, pure=False)(part, *shared) for part in parts]


def gather(function: Callable[..., Any], parts: Sequence[Any], *arguments: Any) -> list[Any]:
    """Compute what `defer` returns, and bring it to this process."""
    import dask

    with warnings.catch_warnings():  # Workers that are threads may leave their filters behind.
        return list(dask.compute(*defer(function, parts, *arguments)))


def gather_singly(function: Callable[..., Any], parts: Sequence[Any], *arguments: Any) -> list[Any]:
    """Like `gather`, for results that may be large.

    A cluster asks each worker for all of its results in one message. That reads back whatever the
    worker has spilled to disk, and can end it. So fetch each one as it comes, and free it.
    """
    if not has_cluster():
        return gather(function, parts, *arguments)
    from distributed import as_completed, default_client

    futures = default_client().compute(defer(function, parts, *arguments))
    results = dict.fromkeys(future.key for future in futures)
    try:
        for future in as_completed(futures):
            results[future.key] = future.result()
            future.release()
    finally:
        for future in futures:
            future.release()
    return list(results.values())


def paired(parts: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    """Pair each part with its own one of the `others`, delayed or not, as parts for `defer`."""
    import dask

    own = [dask.delayed(other, traverse=False) for other in others]
    return list(zip(parts, own, strict=True))


@contextmanager
def held_singly(parts: Sequence[Any], folder: Path) -> Iterator[list[Any]]:
    """Compute the parts together, and yield delayed ones that are cheap to compute one by one.

    Without a cluster they wait in a private folder inside `folder`.
    """
    if has_cluster():
        yield keep(parts)
        return
    with TemporaryDirectory(prefix=".", dir=folder) as private:
        paths = [str(Path(private, str(number))) for number in range(len(parts))]
        gather(_put_aside, paired(parts, paths))
        yield defer(pd.read_pickle, paths)


def _put_aside(pair: tuple[pd.DataFrame, str]) -> None:
    pair[0].to_pickle(pair[1])


def has_cluster() -> bool:
    try:
        from distributed import default_client

        default_client()
    except (ImportError, ValueError):
        return False
    return True

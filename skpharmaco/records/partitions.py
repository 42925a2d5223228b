"""Run functions on the partitions of a Dask DataFrame, and hold or gather the results."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd


def from_parts(parts: Sequence[Any], header: pd.DataFrame) -> Any:
    """Join delayed frames into a Dask DataFrame, and leave their types alone."""
    import dask
    import dask.dataframe as dd

    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(parts, meta=header, verify_meta=False)


def stack(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join gathered frames. Empty ones have no say in the types."""
    stacked = pd.concat([frame for frame in frames if len(frame)] or frames[:1], ignore_index=True)
    stacked.attrs = frames[0].attrs
    return stacked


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

    return list(dask.compute(*defer(function, parts, *arguments)))


def has_cluster() -> bool:
    try:
        from distributed import default_client

        default_client()
    except (ImportError, ValueError):
        return False
    return True

"""The dataframe namespace ``df.pharmaco``. Importing this registers it with pandas."""

from skpharmaco.accessor.polars_adapter import register_polars

__all__ = ["register_polars"]

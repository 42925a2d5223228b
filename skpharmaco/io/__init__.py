"""Files and databases."""

from skpharmaco.io.records import read_records

__all__ = ["read_records"]

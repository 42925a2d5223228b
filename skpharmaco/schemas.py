"""The pandera schemas of the three long tables, and of each design matrix."""

from skpharmaco.designs.sccs.schema import sccs_schema
from skpharmaco.records.schemas import events_schema, persons_schema, prescriptions_schema

__all__ = ["events_schema", "persons_schema", "prescriptions_schema", "sccs_schema"]

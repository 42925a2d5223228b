"""Plant a known effect in real records, and run a whole study on them."""

from skpharmaco.rehearsal.planting import plant
from skpharmaco.rehearsal.replicates import rehearse

__all__ = ["plant", "rehearse"]

"""The steps that say who is studied, and when. Each takes a cohort, and returns a new one.

They stand before a design's transformer in a pipeline, so that a search, a sensitivity analysis
or a rehearsal can run them again.
"""

from skpharmaco.steps.controls import SampleControls
from skpharmaco.steps.first_dates import AddFirst, AddMatchedDate
from skpharmaco.steps.history import AddHistory
from skpharmaco.steps.keeping import Keep
from skpharmaco.steps.restriction import Restrict

__all__ = ["AddFirst", "AddHistory", "AddMatchedDate", "Keep", "Restrict", "SampleControls"]

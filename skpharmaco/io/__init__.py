"""Files and databases."""

from skpharmaco.io.code_lists import read_code_lists
from skpharmaco.io.omop.reader import read_omop
from skpharmaco.io.records import read_records
from skpharmaco.io.saved.cohort import load_cohort, save_cohort

__all__ = ["load_cohort", "read_code_lists", "read_omop", "read_records", "save_cohort"]

"""Checks of a study's assumptions, and the size that a case series needs."""

from skpharmaco.diagnostics.power import sccs_detectable_ratio, sccs_power, sccs_sample_size
from skpharmaco.diagnostics.report import diagnose

__all__ = ["diagnose", "sccs_detectable_ratio", "sccs_power", "sccs_sample_size"]

"""Incidence and prevalence by stratum."""

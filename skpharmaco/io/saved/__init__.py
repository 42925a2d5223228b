"""Saved cohorts."""

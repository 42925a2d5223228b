"""Combine many estimates: meta-analysis, and the error that negative controls reveal."""

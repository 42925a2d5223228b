"""Maximise a log-likelihood."""

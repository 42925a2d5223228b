"""Likelihoods on plain arrays, the Newton solver, and the intervals built on them."""

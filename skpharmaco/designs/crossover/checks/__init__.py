"""The checks of the case-crossover and the case-time-control design."""

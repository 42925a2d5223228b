"""The likelihoods of the case series alone, on plain arrays."""

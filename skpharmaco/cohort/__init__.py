"""The cohort frame: making it, and reading it as arrays."""

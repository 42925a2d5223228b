"""Support for running a study: progress bars, atomic writes and captured warnings."""

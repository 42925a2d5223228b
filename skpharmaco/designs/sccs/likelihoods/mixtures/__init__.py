"""Mixture models of the time from an event to the end of observation."""

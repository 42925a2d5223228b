"""From records to the days that are exposed."""

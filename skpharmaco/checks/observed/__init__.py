"""What the records show of an event's consequences, and of how rates move with time."""

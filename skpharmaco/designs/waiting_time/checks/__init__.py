"""The checks of a waiting time distribution."""

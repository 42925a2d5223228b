"""The steps that say who is studied, and when."""

"""The checks of trend-in-trend."""

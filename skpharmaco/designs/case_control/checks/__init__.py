"""The checks of a case-control study."""

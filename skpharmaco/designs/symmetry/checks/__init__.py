"""The checks of sequence symmetry."""

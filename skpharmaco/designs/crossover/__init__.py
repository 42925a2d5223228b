"""The case-crossover and case-time-control designs."""

__all__: list[str] = []

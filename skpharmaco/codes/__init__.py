"""Which records a drug or an event stands for."""

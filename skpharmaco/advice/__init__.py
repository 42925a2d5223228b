"""From the findings of checks to their causes, and to the studies that survive those."""

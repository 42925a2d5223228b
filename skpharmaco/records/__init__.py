"""From long tables to the cohort frame, and from that frame to plain arrays."""

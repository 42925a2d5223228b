"""The contract of a check, and the checks that several designs share."""

"""The checks and warnings of the new-user cohort."""

"""One folder for each study design: its schema, its transformer and its estimators."""

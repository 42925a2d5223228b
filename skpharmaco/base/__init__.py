"""What every transformer and every estimator share."""

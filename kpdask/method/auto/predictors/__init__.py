"""What the default method learns from predictors, and which of them it keeps."""

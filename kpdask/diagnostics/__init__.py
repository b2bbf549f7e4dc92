"""What a result says of itself: the summary, the verdict, warnings and the report."""

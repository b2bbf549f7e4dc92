"""Filled values on their way out: the choice of a writer, and the place that it writes to."""

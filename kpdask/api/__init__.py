"""The public functions: they join the readers and the store to the method."""

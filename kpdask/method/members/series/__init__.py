"""The members that follow each series through time."""

"""Filled values on their way out: into a copy of the input, or into a file of another format."""

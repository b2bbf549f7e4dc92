"""Gridded inputs: one module for each format, and what they share."""

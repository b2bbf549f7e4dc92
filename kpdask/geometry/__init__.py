"""Integers only: configurations, candidates, tiling and the memory plan."""

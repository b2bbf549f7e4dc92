"""Readers, the rules for gaps, and the result store."""

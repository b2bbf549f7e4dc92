"""Delimited text: decoding, dialects and fields, shared by every text format."""

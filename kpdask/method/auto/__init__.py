"""The default method: it surveys the data, searches for members, and learns their blend."""

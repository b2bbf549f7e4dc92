"""The fitted model: its kinds of member, and the values that it gives."""

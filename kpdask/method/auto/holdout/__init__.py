"""Survey the gaps, and hold out cells that look like them."""

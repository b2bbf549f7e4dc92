"""Plausible completions: the fill, plus errors that are spread and correlated as those of held-out cells are."""

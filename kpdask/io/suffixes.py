"""The format that the name of a result store seems to ask for."""


def format_by_suffix(name: str) -> str | None:
    """That format's name."""
    # The formats build on the store, which asks this, so the registry cannot be imported any sooner.
    from kpdask.io.formats import registry

    found = registry.format_by_suffix(name)
    if found is None:
        return None
    return found.name

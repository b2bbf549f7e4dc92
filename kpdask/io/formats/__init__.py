"""One entry for each format, with its reader beside its writer. `registry` lists them."""

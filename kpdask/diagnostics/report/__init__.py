"""The HTML report: a result's arrays and tables in, one self-contained page out."""

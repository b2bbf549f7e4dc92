"""Tables and lists of cells: text, Parquet, DataFrames and sparse matrices."""

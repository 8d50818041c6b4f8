"""Reports as tables: JSON lines, CSV, Parquet and DataFrames."""

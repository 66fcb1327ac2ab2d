"""The output folder: Parquet tables, their commits and their upkeep."""

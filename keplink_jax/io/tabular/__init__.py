"""Tables of any meaning: CSV and its relatives, Parquet, and tables in memory."""

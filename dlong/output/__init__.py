"""Writing tables partition by partition: to a store, or to Parquet and CSV files."""

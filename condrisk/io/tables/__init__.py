"""Tables in CSV, Parquet and xlsx files, read as people save them."""

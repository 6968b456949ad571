"""Files: bytes and encodings, TOML, tables, and atomic writes. Knows nothing of finance."""

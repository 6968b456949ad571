"""Self-contained HTML reports: inline style and pictures, no script and no network."""

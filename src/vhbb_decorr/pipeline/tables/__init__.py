"""What `decorrelate` does with a table."""

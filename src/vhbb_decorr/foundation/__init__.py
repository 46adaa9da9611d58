"""What every other folder builds on: errors, documents, expressions, safe writing and plugin lookup."""

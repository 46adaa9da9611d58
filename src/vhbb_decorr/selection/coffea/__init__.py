"""The processor, and the ways in which coffea runs it."""

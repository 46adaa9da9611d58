"""A trained model as plain data, and scoring with it."""

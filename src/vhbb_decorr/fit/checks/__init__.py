"""What speaks against a fit: in its model, in its binning and in the collision data."""

"""What a decorrelation method is, and how one is found, composed and checked."""

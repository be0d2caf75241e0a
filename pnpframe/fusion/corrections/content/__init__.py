"""What only one of the two images shows."""

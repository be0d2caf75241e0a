"""The expected error of a result, for each pixel and band, from the two images alone."""

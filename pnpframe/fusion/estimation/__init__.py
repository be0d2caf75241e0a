"""What the images reveal about their sensors: usable bands, noise, response and subspace."""

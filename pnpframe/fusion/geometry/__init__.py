"""Where the two images lie relative to each other, and how windows of them are read."""

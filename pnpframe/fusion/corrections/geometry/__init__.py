"""Where each pixel and band of either image looked, and how sharply."""

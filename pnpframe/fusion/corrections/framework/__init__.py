"""What all corrections share: their interface, the evidence, the order of fitting, and blocks."""

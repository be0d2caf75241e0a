"""The simulator of pairs, and the flaws that it can add."""

"""The interface of a fusion method, and the built-in methods."""

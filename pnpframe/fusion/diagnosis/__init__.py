"""Whether a result is to be trusted. Nothing here needs a truth."""

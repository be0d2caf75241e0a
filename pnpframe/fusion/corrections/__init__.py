"""The ways in which a real pair departs from the model, one file for each."""

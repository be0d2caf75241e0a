"""From what a method returns to the cube that the user gets."""

"""A second look at a finished field, where the greys still disagree with it."""

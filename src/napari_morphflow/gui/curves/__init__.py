"""The Curves dock."""

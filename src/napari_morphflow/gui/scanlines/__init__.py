"""The Scanlines dock."""

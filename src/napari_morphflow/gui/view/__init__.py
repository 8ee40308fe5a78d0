"""Results as layers."""

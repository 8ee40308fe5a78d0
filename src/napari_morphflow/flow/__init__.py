"""The solvers: rigid motion, TV-L1 on a pyramid level, and the finishing phase."""

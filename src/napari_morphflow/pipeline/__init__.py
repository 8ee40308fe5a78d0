"""Parameters, results and the drivers that join the solvers."""

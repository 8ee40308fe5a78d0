"""What every other part stands on: blocks, lazy arrays, sampling, threads and progress."""

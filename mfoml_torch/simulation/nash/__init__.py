"""What one of N agents gains by deviating alone: a file per method."""

"""The driver, and a file per method."""

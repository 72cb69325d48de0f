"""Games with common shocks."""

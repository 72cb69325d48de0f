"""The stored formats, and all their migrations."""

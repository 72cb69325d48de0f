"""The interior points of Newton's method, and the step from each kind."""

"""Newton's linear system for a game, which every second-order method and the gradient share."""

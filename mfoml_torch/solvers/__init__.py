"""Solving a game: the driver, the methods and the rule that picks among them, and the planner's problem."""

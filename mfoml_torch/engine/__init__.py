"""The mathematics of a game, on a `FlatGame`. Nothing here knows a `Game`."""

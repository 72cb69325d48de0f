"""Our games in the terms of other libraries."""

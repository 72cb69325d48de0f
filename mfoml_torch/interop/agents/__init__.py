"""One agent among others who follow a policy, played step by step. Nothing here needs another library."""

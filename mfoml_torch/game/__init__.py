"""What users write, how it is lowered to a `FlatGame`, and how a policy is scored in it."""

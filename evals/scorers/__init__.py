"""Ways to score an output: against the expected one, by a judge, or by the user's code."""

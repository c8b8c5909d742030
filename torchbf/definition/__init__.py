"""What the user states: the problem, its variables and the budget."""

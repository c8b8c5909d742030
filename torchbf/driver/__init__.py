"""Running a solver against a simulator, within a budget."""

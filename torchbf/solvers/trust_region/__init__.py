"""Design sets, quadratic models and the step."""

"""The first-order method, for many variables, ladders and gradients."""

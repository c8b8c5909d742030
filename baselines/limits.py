"""Sizes past which a baseline would hang or run out of memory."""

# At one point.
MAX_REPLICATIONS = 1_000_000
# It keeps a full covariance matrix.
MAX_CMA_VARIABLES = 5000

"""Sizes past which a baseline would hang or run out of memory."""

from torchbf import Task, checks

# At one point.
MAX_REPLICATIONS = 1_000_000
# It keeps a full covariance matrix.
MAX_CMA_VARIABLES = 5000


def check_count(name: str, value: int, most: int, minimum: int = 1) -> int:
    """Return a setting as an int from `minimum` to `most`."""
    number = checks.whole(name, value, minimum)
    if number > most:
        raise ValueError(f"{name} can be at most {most:,}, not {number:,}; give fewer")
    return number


def check_variables(task: Task, method: str, most: int) -> None:
    """Refuse a problem of more than `most` free variables."""
    if task.dim > most:
        raise ValueError(
            f"{method} takes up to {most} free variables, not {task.dim}; "
            "fix some of them by making lower equal to upper, or use method='multilevel'"
        )

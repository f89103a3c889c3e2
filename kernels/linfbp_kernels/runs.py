"""Cut a count into runs."""


def runs(count: int, most: int) -> list[slice]:
    """Even ones, of at most this length or else of one."""
    parts = -(-count // max(most, 1))
    return [slice(k * count // parts, (k + 1) * count // parts) for k in range(parts)]

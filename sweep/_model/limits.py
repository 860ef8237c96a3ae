"""Limits well above real use, checked before anything is allocated."""

from .._errors import InputError

LIMITS = {
    "pairs": 10**11,
    "states": 512,
    "axes": 16,
    "points on one axis": 10**7,
    "starts": 10**6,
    "sampled points": 2**30,
    "simulated values": 2**30,
    "bytes in a table": 2**28,
    "bytes in an experiment file": 2**24,
}


def require_within(limit: str, amount: int, fix: str) -> None:
    if amount > LIMITS[limit]:
        raise InputError(f"{amount:,} {limit} is over the limit of {LIMITS[limit]:,}. {fix}")

"""The words in which people write that an event happened, or that a value is missing."""

import re

# Each pair is an event and its absence.
EVENT_WORDS = [
    ("1", "0"), ("true", "false"), ("t", "f"), ("yes", "no"), ("y", "n"), ("dead", "alive"), ("died", "alive"),
    ("event", "censored"), ("dead", "censored"), ("died", "censored"),
]  # fmt: skip
_MARK = re.compile(
    r"""[-–—_?.*'"’”〃/ ]*|#[\w/ ]+[!?]|#n/a|\[[a-z /]+\]|n[./]?a\.?|nan|nat|<na>|null|ditto|\.[a-z]"""
    r"|(-?\d+ = )?\(?(blank(\(s\))?|missing|unk(nown)?|refused|don.?t know|no (data|answer)"
    r"|not (available|reported|applicable|known|recorded|done|stated))\)?",
    re.IGNORECASE,
)


def is_missing_mark(label: str) -> bool:
    return bool(_MARK.fullmatch(label))

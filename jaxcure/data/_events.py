"""Two-valued responses, in the codings that users have."""

import numpy as np

from ._columns import Table, refuse
from ._design import label
from ._expression import Expression

_WORDS = [
    ("1", "0"), ("true", "false"), ("t", "f"), ("yes", "no"), ("y", "n"), ("dead", "alive"), ("died", "alive"),
    ("event", "censored"), ("dead", "censored"), ("died", "censored"), ("success", "failure"), ("2", "1"),
]  # fmt: skip


def indicator(expression: Expression, table: Table, template: str | None) -> tuple[np.ndarray, str]:
    """Whether each row is an event, and how that was read.

    `template` is the fix to show for an unknown coding. Without one, any two labels do, and the second level counts.
    """
    values, name = expression.values(table), expression.text
    if values.dtype == bool:
        return values, f"an event is {name}"
    levels, codes = np.unique(values.astype(str) if values.dtype == object else values, return_inverse=True)
    words = np.array([label(level).lower() for level in levels.tolist()])
    for yes, no in _WORDS if template else _WORDS[:-1]:
        if set(words) <= {yes, no}:
            return (words == yes)[
                codes
            ], f"{name} is read as {yes} = event, {no} = {'censored' if template else 'none'}"
    if template is None and len(levels) == 2 and expression.column and table.frame[name].dtype == "category":
        no, yes = table.frame[name].cat.categories
        return values == yes, f"{name} is read as {yes} = event, {no} = none"
    usual = np.argsort(-np.bincount(codes))[:2]
    example = "1" if "1" in words or values.dtype != object else repr(str(levels[usual[-1]]))
    found = f"{name!r} holds {', '.join(map(label, levels[:8].tolist()))}{', ...' * (len(levels) > 8)}"
    fix = (template or "{} ~ ...").format(f"{name} == {example}")
    remedy = f"Say which value is the event, as in {fix}." + " For counts of successes, give trials=." * (
        template is None
    )
    refuse(~np.isin(codes, usual), table.frame, f"{found}, more than two values:", remedy, values)
    raise ValueError(f"{found}, which is not a known coding. {remedy}")

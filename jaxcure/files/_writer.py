"""Tables as CSV and as LaTeX."""

import pandas as pd

_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {character: f"{{{character}}}" for character in "[]*"}  # after a line's end, these would be its options
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\n": " "}
)


def _inert(cell: object) -> object:
    if isinstance(cell, str) and (cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))):
        return "'" + cell
    return cell


def to_csv(table: pd.DataFrame) -> str:
    return str(table.astype(object).map(_inert).rename(columns=_inert).to_csv(index=False, lineterminator="\n"))


def to_latex(table: pd.DataFrame) -> str:
    """The columns as a tabular of booktabs, with every character that LaTeX would act on made plain."""
    lines = [
        " & ".join(str(cell).translate(_LATEX) for cell in row) + r" \\" for row in [table.columns, *table.to_numpy()]
    ]
    head = [rf"\begin{{tabular}}{{{'l' * table.shape[1]}}}", r"\toprule", lines[0], r"\midrule"]
    return "\n".join([*head, *lines[1:], r"\bottomrule", r"\end{tabular}", ""])

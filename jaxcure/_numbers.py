"""Numbers as a reader wants them."""

_TOO_LONG = 1e12


def readable(value: float, digits: int = 3, keep_zeros: bool = False) -> str:
    """So many significant digits, but a large number in full: 3,620, and not 3.62e+03."""
    rounded = abs(float(f"{value:.{digits}g}"))
    if min(1000, 10**digits) <= rounded < _TOO_LONG:
        return f"{value:,.0f}"
    return f"{value:{'#' if keep_zeros else ''}.{digits}g}".rstrip(".")

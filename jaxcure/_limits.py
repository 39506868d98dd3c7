"""The largest inputs that are taken. They lie far above real use, so that a mistake is refused at once."""

MOST_BYTES = 2_000_000_000  # in a file, after decompression
MOST_ROWS = 20_000_000
MOST_FILE_COLUMNS = 100_000
MOST_DESIGN_COLUMNS = 5_000
MOST_FORMULA_CHARACTERS = 100_000
MOST_FORMULA_DEPTH = 50  # of brackets
MOST_FORMULA_PRODUCTS = 100_000  # that crossing its terms takes, before the repeats are merged
MOST_DF, MOST_DEGREE = 1_000, 30  # of a spline or a polynomial
MOST_REPLICATES = 1_000_000


def require_within(amount: float, most: int, what: str, remedy: str) -> None:
    if amount > most:
        raise ValueError(f"{what}: the limit is {most:,}. {remedy}")

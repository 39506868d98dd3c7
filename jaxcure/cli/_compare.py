"""jaxcure compare"""

from argparse import Namespace

from ..data._writer import to_csv
from ..models._comparison import compare
from ..studies._load import load


def run(arguments: Namespace) -> None:
    """Print the ranked table."""
    table = compare({path: load(path) for path in arguments.fits})
    print(to_csv(table.reset_index()).rstrip() if arguments.csv else table.to_string(float_format="{:.1f}".format))

"""The command line's options. Nothing heavy is imported here, so help and mistakes are answered at once."""

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__
from .._arguments import suggest

QUANTITIES = (
    "cure_fraction", "survival", "hazard", "uncured_survival", "cure_probability", "time_quantile", "restricted_mean",
    "latent_count", "mean", "link", "response",
)  # fmt: skip


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(message)


def _reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading a file (found from the file where that can be done)").add_argument
    add("--sep", help="the separator: one character, or 'tab'")
    add("--decimal", help="the decimal mark: . or ,")
    add("--encoding", help="such as cp1250")
    add("--skip", type=int, help="lines above the header")
    add("--sheet", help="of an Excel file")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02/2024 is in February")


def _fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", help="a file, or a bundled data set: melanoma, colon, bids")
    add = parser.add_argument_group("the model").add_argument
    add("--formula", required=True, help="such as 'Surv(time, event) ~ x' or 'y ~ x + (1 | g)'")
    add("--count", help="compoisson (default), compoisson_rate, poisson, negbin, bernoulli or none")
    add("--latency", help="loggev (default), weibull, exponential, lognormal, loglogistic or gengamma")
    add("--dispersion", metavar="FORMULA", help="the terms of gamma, such as '~ x'")
    add("--location", metavar="FORMULA", help="the terms of alpha")
    for name in ("--weights", "--background-hazard", "--background-cumulative-hazard", "--trials"):
        add(name, metavar="COLUMN")
    add("--family", help="fit a regression: poisson, negbin, compoisson, binomial or gaussian")
    add("--link", help="for the binomial: logit (default), probit or cloglog")
    add("--prior", action="append", default=[], metavar="NAME=PRIOR", help="such as 'xi=Uniform(-1, 1)' or sigma=1")
    add = parser.add_argument_group("sampling").add_argument
    add("--sampler", help="auto (default), nuts, random_walk, iwls or exchange")
    for name, default in {"chains": 4, "draws": 1000, "warmup": "chosen", "thin": 1, "seed": 0}.items():
        add(f"--{name}", type=int, metavar="N", help=f"default: {default}")
    add("--precision", help="float64 (default) or float32")
    add("--dropna", action="store_true", help="drop rows with missing values")
    add("--by", metavar="COLUMN", help="fit each of its values separately")
    add("--checkpoint", metavar="FILE", help="go on from it after an interruption")
    add = parser.add_argument_group("output").add_argument
    add("--out", metavar="FILE", help="save the fit, as netCDF")
    add("--report", metavar="FILE", help="write an HTML report")
    _reading(parser)


def _predict(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", help="a saved fit")
    add("data", nargs="?", help="a file of new rows; by default the fitted rows")
    add("--what", help=f"{', '.join(QUANTITIES)}; by default cure_fraction, or mean for a regression")
    add("--times", type=float, nargs="+", metavar="T")
    add("--q", type=float, nargs="+", help="the shares for time_quantile")
    add("--average", action="store_true", help="over the rows")
    add("--contrast", nargs=3, metavar=("COLUMN", "A", "B"), help="the value at A less that at B")
    add("--ratio", action="store_true", help="contrast by division")
    add("--prob", type=float, help="of the HPD intervals; default: 0.95")
    _reading(parser)


def _compare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fits", nargs="+", help="two or more saved fits of the same data")


def _coverage(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", help="a TOML file that describes the study")
    parser.add_argument("--out", metavar="FILE", help="save the result")
    parser.add_argument("--checkpoint", metavar="FILE", help="go on from it after an interruption")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The arguments, or a ValueError of one line."""
    parser = _Parser(prog="jaxcure", description="Bayesian cure-rate models and count regression.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"jaxcure {__version__}")
    commands: Any = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (fill, purpose) in {
        "fit": (_fit, "fit a model to a data file"),
        "predict": (_predict, "predict from a saved fit, as CSV"),
        "compare": (_compare, "rank saved fits"),
        "coverage": (_coverage, "run a coverage study"),
    }.items():
        fill(command := commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False))
        if name != "predict":
            command.add_argument("--csv", action="store_true", help="print the table as CSV, in full precision")
        command.add_argument("--quiet", action="store_true", help="show no progress")
    arguments, unknown = parser.parse_known_args(argv)
    for word in unknown:
        known = commands.choices[arguments.command]._option_string_actions
        raise ValueError(f"there is no option {word!r}. {suggest(word.partition('=')[0], known)}")
    return arguments

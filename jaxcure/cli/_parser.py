"""The command line's options. Nothing heavy is imported here, so help and mistakes are answered at once."""

import argparse
from collections.abc import Callable, Sequence
from typing import NoReturn

from .._arguments import suggest
from .._version import __version__

_QUANTITIES = (
    "cure_fraction", "survival", "hazard", "uncured_survival", "cure_probability", "time_quantile", "restricted_mean",
    "latent_count", "occupancy", "time_in", "mean", "link", "response", "zero",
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
    add("--rows", type=int, metavar="N", help="how many to take under the header, as they are")
    add("--sheet", help="of an Excel file, or the data frame of an .RData file")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02/2024 is in February")


_COUNTS = "compoisson, compoisson_rate, compoisson_mean, poisson, negbin, bernoulli or none"
_LATENCIES = "loggev, weibull, exponential, lognormal, loglogistic, gengamma, gamma, gompertz, spline or open_spline"


def _life_table(add: Callable[..., object]) -> None:
    add("--life-table", metavar="FILE", help="a table of death rates, such as the Human Mortality Database's")
    add("--life-sheet", metavar="NAME", help="its sheet, in a workbook")
    for name, purpose in {
        "hazard": "its yearly hazard, unless that is named mx, rate or hazard",
        "probability": "or its probability of death",
    }.items():
        add(
            f"--life-{name}",
            action="append",
            metavar="[SEX=]COLUMN",
            help=f"{purpose}; twice for a column for each sex",
        )


def _cure_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the model's other parts").add_argument
    add("--dispersion", metavar="FORMULA", help="the terms of gamma, such as '~ x'")
    add("--location", metavar="FORMULA", help="the terms of alpha")
    add("--scale", metavar="FORMULA", help="the terms of omega, which give log sigma")
    add("--hazard", metavar="FORMULA", help="the terms of theta, for proportional hazards; or '~ x:period(1, 3)'")
    add("--id", metavar="COLUMN", help="rows with one value of it are a subject's episodes")
    add("--competing", metavar="EVENT", help="such as 'status == 2': fit the cumulative incidence")
    add("--cure-time", type=float, metavar="T", help="no latent event comes later")
    add("--knots", type=float, nargs="+", metavar="T", help="of a spline")
    for name in ("--weights", "--background-hazard", "--background-cumulative-hazard"):
        add(name, metavar="COLUMN")
    add("--weight-kind", help="frequency or sampling; by default whole numbers are frequencies")
    add(
        "--match", action="append", metavar="COLUMN=MEAN", help="weigh the rows to another trial's mean, such as age=62"
    )
    _life_table(add)
    add("--external", metavar="FILE", help="outside counts, with the columns start, stop, n, r and the covariates")
    add("--time-unit", help="years, months, weeks or days")
    add(
        "--prior",
        action="append",
        default=[],
        metavar="NAME=PRIOR",
        help="such as 'beta[arm]=Normal(0, 0.2)' or sigma=1",
    )


def _sampling(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("sampling").add_argument
    add(
        "--sampler", help="auto (default), population, nuts, random_walk, iwls, exchange, or your own: FILE.py:FUNCTION"
    )
    add("--init", action="append", default=[], metavar="NAME=VALUE", help="a start, such as 'beta=[0, 1]' or sigma=2")
    for name, default in {"chains": 4, "draws": 1000, "warmup": "chosen", "thin": "chosen", "seed": 0}.items():
        add(f"--{name}", type=int, metavar="N", help=f"default: {default}")
    add("--precision", help="float64 (default) or float32")
    add("--dropna", action="store_true", help="drop rows with missing values")
    add("--impute", type=int, metavar="M", help="draw missing covariates so many times, such as 20, and pool the fits")
    add("--exact", action="store_true", help="use no quick likelihood, and weigh every draw by all rows")


def _fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", help="a file, or a bundled data set: melanoma, colon, colon_states, bids")
    add = parser.add_argument_group("the model").add_argument
    add("--formula", required=True, help="such as 'Surv(time, event) ~ x' or 'y ~ x + (1 | g)'")
    add("--count", help=f"{_COUNTS}; by default the first")
    add("--latency", help=f"{_LATENCIES}; by default the first")
    add("--family", help="fit a regression: poisson, negbin, compoisson, compoisson_mean, binomial or gaussian")
    add("--link", help="for the binomial: logit (default), probit or cloglog")
    add("--trials", metavar="COLUMN")
    add("--zero-inflation", metavar="FORMULA", help="the terms of zeta, the logit of an extra zero")
    add("--hurdle", metavar="FORMULA", help="the terms of zeta, the logit of a zero")
    _cure_model(parser)
    _sampling(parser)
    add = parser.add_argument_group("running and output").add_argument
    add("--by", metavar="COLUMN", help="fit each of its values separately")
    add("--checkpoint", metavar="FILE", help="go on from it after an interruption")
    add("--out", metavar="FILE", help="save the fit, as netCDF")
    add("--report", metavar="FILE", help="write an HTML report")
    add("--report-by", metavar="COLUMN", help="any column of the data, for whose levels the report draws survival")
    _reading(parser)


def _predict(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", help="a saved fit, average, curve or model of states")
    add("data", nargs="?", help="a file of new rows; by default the fitted rows")
    add("--what", help=f"{', '.join(_QUANTITIES)}; by default cure_fraction, occupancy for states, or mean")
    add("--times", type=float, nargs="+", metavar="T")
    add("--q", type=float, nargs="+", help="the shares for time_quantile")
    add("--average", action="store_true", help="over the rows, with their weights")
    add("--by", action="append", metavar="COLUMN", help="for each of its levels, with every row set to it")
    add("--contrast", nargs=3, metavar=("COLUMN", "A", "B"), help="the value at A less that at B")
    add("--ratio", action="store_true", help="contrast by division")
    add("--given", type=float, metavar="T", help="among those with no event by then")
    add("--all-cause", action=argparse.BooleanOptionalAction, help="count a life table's deaths; by default they count")
    add("--discount", type=float, metavar="RATE", help="yearly, for restricted_mean and time_in")
    add("--time-unit", help="for a discount or a life table, if the fit does not know it: years, months, weeks or days")
    add(
        "--waning",
        nargs="+",
        metavar="WORD",
        help="such as arm=0 5 10: from 5 to 10, the hazard passes into that arm's",
    )
    add("--state", help="for occupancy and time_in; by default each")
    add("--start", nargs=2, metavar=("STATE", "T"), help="for those who are in that state at that time")
    add("--utility", action="append", metavar="STATE=U", help="for time_in, such as well=0.9. Other states count 0.")
    add("--effects", help="of groups: fitted (default), new, zero or average")
    add("--prob", type=float, help="of the HPD intervals; default: 0.95")
    add = parser.add_argument_group("a curve that is made from the fit").add_argument
    add("--at", action="append", metavar="COLUMN=VALUE", help="that value in every row; states take it too")
    add(
        "--hazard-ratio",
        nargs="+",
        metavar="R",
        help="a number; or with its 95%% interval, as 0.8 0.65 0.98; or a law, such as 'LogNormal(-0.2, 0.1)'",
    )
    add("--ratio-waning", type=float, nargs=2, metavar=("START", "END"), help="between which that ratio passes to 1")
    _life_table(add)
    add("--mortality-ratio", type=float, metavar="SMR", help="it multiplies the table's hazard")
    add("--floor", action="store_true", help="take the larger of the table's hazard and the curve's, not their sum")
    add("--out", metavar="FILE", help="save the curve, as netCDF, for jaxcure multistate or partitioned")
    _reading(parser)


def _extend(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", help="a saved fit")
    add("--draws", type=int, default=1000, metavar="N", help="to add to each chain; default: 1000")
    add("--out", metavar="FILE", required=True, help="save the longer fit, as netCDF")
    add("--sampler", metavar="FILE.py:FUNCTION", help="your own kernel, if that made the fit")


def _sensitivity(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", help="a saved fit")


def _pool(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fits", nargs="+", help="saved fits of one model, each to a completed data set")
    parser.add_argument("--out", metavar="FILE", help="save the pooled fit, as netCDF")


def _ratios(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", help="a saved fit")
    parser.add_argument("--prob", type=float, help="of the HPD intervals; default: 0.95")
    parser.add_argument("--plot", metavar="FILE", help="draw the table, as PNG, PDF or SVG")


def _effect(parser: argparse.ArgumentParser) -> None:
    _ratios(parser)
    parser.add_argument("covariate", help="a numeric one")
    parser.add_argument("--predictor", help="if it is in several formulas, the one to show, such as location")


def _validate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", help="a saved cure fit, average or curve")
    add("data", nargs="?", help="a file of new rows, with their outcomes; by default each fitted row is left out")
    add("--times", type=float, nargs="+", metavar="T", help="by default, the quartiles of the event times")
    add("--effects", help="of groups: fitted (default), new, zero or average")
    add("--plot", metavar="FILE", help="draw the calibration, as PNG, PDF or SVG")
    _reading(parser)


def _compare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "fits", nargs="+", help="saved fits of the same data, or a saved average; or with --formula, the data"
    )
    add = parser.add_argument_group("the models, one for each count and latency").add_argument
    add("--formula", help="such as 'Surv(time, event) ~ arm'")
    add("--count", "--counts", nargs="+", help=f"of {_COUNTS}; by default as in fit_grid")
    add("--latency", "--latencies", nargs="+", help=f"of {_LATENCIES}; by default five with different tails")
    _cure_model(parser)
    _sampling(parser)
    add = parser.add_argument_group("output").add_argument
    add("--report", metavar="FILE", help="write an HTML report")
    add("--by", metavar="COLUMN", help="the arms; by default the first covariate with few values")
    add("--control", metavar="LEVEL", help="the arm that gains are over; by default the formula's reference level")
    add(
        "--method",
        choices=["cautious", "stacking"],
        help="of the average; by default the first. With stacking or --model-weights, the default counts are bernoulli "
        "and poisson, and the latencies weibull, lognormal, loglogistic and spline",
    )
    add("--model-weights", nargs="+", metavar="W", help="of the average, in order or as NAME=W")
    add("--out", metavar="FILE", help="save the average, as netCDF")
    add("--horizon", type=float, metavar="T", help="of the extrapolation; by default three times the follow-up")
    add("--discount", type=float, metavar="RATE", help="of life-years, such as 0.035")
    add(
        "--waning",
        nargs="+",
        metavar="WORD",
        help="such as 5 10: the hazard then passes into the control's; or arm=0 5 10",
    )
    add("--curves", metavar="FILE", help="write 1,000 draws of each survival curve, as CSV")
    add("--times", type=float, nargs="+", metavar="T", help="of those curves; by default 100 steps up to the horizon")
    _reading(parser)


def _multistate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--transition",
        nargs=3,
        action="append",
        required=True,
        metavar=("FROM", "TO", "FILE"),
        help="its saved fit or curve",
    )
    add("--clock", help="forward counts from the start, and reset from entering a state; found from delayed entry")
    _states(parser)


def _partitioned(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("progression_free", help="the saved fit, average or curve of progression-free survival")
    parser.add_argument("overall", help="that of overall survival")
    _states(parser)


def _states(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", metavar="FILE", help="save the states, as netCDF, for jaxcure predict")
    add("--plot", metavar="FILE", help="draw them over the data's own estimate, as PNG, PDF or SVG")
    add("--by", metavar="COLUMN", help="a panel of the plot for the subgroup at each of its levels")


def _decide(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("costs", help="a TOML file of strategies, each with its saved states and its costs; or a saved decision (.nc)")
    add("--thresholds", type=float, nargs="+", metavar="K", help="what a QALY is worth; by default 20,000 to 100,000")
    add("--report", metavar="FILE", help="write an HTML report")
    add("--excel", metavar="FILE", help="write a workbook (.xlsx)")
    add("--out", metavar="FILE", help="save the decision, as netCDF (.nc)")
    _reading(parser)


def _reconstruct(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("curve", help="a file of the curve's points, with the columns time and survival")
    add("at_risk", help="a file of the numbers at risk, with the columns time and n")
    add("--events", type=float, nargs="+", metavar="N", help="their total; with --by, in the order of the curve's file")
    add("--by", metavar="COLUMN", help="of both files, if they hold several arms")
    add("--out", metavar="FILE", help="write the rows there, as CSV")
    _reading(parser)


def _study(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", help="a TOML file that describes the study")
    parser.add_argument("--out", metavar="FILE", help="save the result")
    parser.add_argument("--checkpoint", metavar="FILE", help="go on from it after an interruption")


def _coverage(parser: argparse.ArgumentParser) -> None:
    _study(parser)
    parser.add_argument("--sampler", help="in the place of the file's: a name, or your own as FILE.py:FUNCTION")


def _experiment(parser: argparse.ArgumentParser) -> None:
    _study(parser)
    parser.add_argument(
        "--sampler", action="append", default=[], help="one more to compare: a name, or your own as FILE.py:FUNCTION"
    )
    parser.add_argument("--report", metavar="FILE", help="write an HTML report")
    parser.add_argument("--latex", metavar="FILE", help="write the table for LaTeX")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(prog="jaxcure", description="Bayesian cure-rate models and count regression.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"jaxcure {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (fill, purpose) in {
        "fit": (_fit, "fit a model to a data file"),
        "extend": (_extend, "add draws to a saved fit"),
        "predict": (_predict, "predict from a saved fit, as CSV"),
        "sensitivity": (_sensitivity, "show how far a saved fit's means move with the prior's weight"),
        "pool": (_pool, "pool saved fits of data sets that were completed elsewhere"),
        "ratios": (_ratios, "show a saved fit's ratios, with reference levels and the numbers of events"),
        "effect": (_effect, "show a covariate's effect over its range, such as a smooth's"),
        "validate": (_validate, "hold a saved fit's risks against outcomes"),
        "compare": (_compare, "rank and average saved fits, or cure models of a data file"),
        "multistate": (_multistate, "join saved fits or averages, one for each transition, into a model of states"),
        "partitioned": (
            _partitioned,
            "join saved fits or averages of progression-free and overall survival into states",
        ),
        "decide": (_decide, "compare strategies by their costs and quality-adjusted life-years"),
        "reconstruct": (_reconstruct, "rebuild rows from a digitised Kaplan-Meier curve, as CSV"),
        "coverage": (_coverage, "run a coverage study"),
        "experiment": (_experiment, "run a simulation study of several scenarios and models"),
    }.items():
        fill(command := commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False))
        if name not in ("predict", "multistate", "partitioned", "reconstruct"):
            command.add_argument("--csv", action="store_true", help="print the table as CSV, in full precision")
        command.add_argument("--quiet", action="store_true", help="show no progress")
    arguments, unknown = parser.parse_known_args(argv)
    for word in unknown:
        known = commands.choices[arguments.command]._option_string_actions
        raise ValueError(f"there is no option {word!r}. {suggest(word.partition('=')[0], known)}")
    return arguments

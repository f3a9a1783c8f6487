"""The commands and their options."""

import argparse
import math
import re
from collections.abc import Sequence
from typing import Any

from .. import __version__

_UNITS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}
_NEGATIVE = re.compile(r"-([0-9.][0-9.e+-]*|inf|infinity|nan)", re.IGNORECASE)


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="asktell", description="Tune the parameters of any program."
    )
    parser.add_argument("--version", action="version", version=f"asktell {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, module: str, text: str, **more: Any) -> argparse.ArgumentParser:
        one = commands.add_parser(name, help=text, description=text, allow_abbrev=False, **more)
        one.set_defaults(module=module)
        if name in ("run", "init", "change"):
            one.add_argument("space", help="the space file, in TOML or JSON")
            one.add_argument("--trials", type=_count, metavar="N", help="the size of the whole run")
        one.add_argument(
            "--state", default="run.json", metavar="FILE", help="the checkpoint (default: run.json)"
        )
        return one

    usage = "%(prog)s SPACE [options] -- PROGRAM [ARGUMENT ...]"
    run = command("run", "running", "run a program for each trial", usage=usage)
    _add_run_options(run)
    command("init", "by_hand", "begin a search for ask and tell")
    command("change", "by_hand", "move a search to the space of an edited file").add_argument(
        "--fill",
        action="extend",
        nargs="+",
        default=[],
        metavar="NAME=VALUE",
        help="the value that the trials so far had for a new parameter",
    )
    _add_table_options(command("add", "by_hand", "add the results in a table"))
    _add_ask_options(command("ask", "by_hand", "print the next trial, as JSON"))
    _add_tell_options(command("tell", "by_hand", "record the result of a trial"))
    show = command("show", "showing", "print the best trial, advice and a table")
    _add_show_options(show)
    report = command("report", "report", "write an HTML page with plots and a table")
    report.add_argument("--output", "-o", default="report.html", metavar="FILE")
    report.add_argument("--watch", action="store_true", help="keep it current, until Ctrl-C")
    for one in (run, show, report):
        one.add_argument(
            "--tolerance",
            type=_shares,
            default=0,
            metavar="SHARE",
            help="with several objectives, recommend the best in the last among the trials within "
            "this share of the best in the others, as 0.01 or 1%%; or one for each, as 1%%,10%%",
        )

    ours, program = list(argv), list[str]()
    if ours[:1] == ["run"] and "--" in ours:
        ours, program = ours[: ours.index("--")], ours[ours.index("--") + 1 :]
    if ours[:1] == ["run"] and not program and not {"-h", "--help"} & set(ours):
        run.error("give the program after --, as in: -- python train.py --rate {rate}")
    # argparse takes -1e-5 for an option, unless there is a space in it.
    ours = [f" {word}" if _NEGATIVE.fullmatch(word.strip()) else word for word in ours]
    if ours[:1] == ["tell"]:  # its score may come after the options
        tell = commands.choices["tell"]
        arguments = tell.parse_intermixed_args(ours[1:], argparse.Namespace(command="tell"))
        _check_tell(arguments, tell)
    else:
        arguments = parser.parse_args(ours)
    arguments.program = program
    return arguments


def _add_run_options(run: argparse.ArgumentParser) -> None:
    add = run.add_argument
    add("--jobs", "-j", type=_jobs, metavar="N", help="trials at once; -1 for every core")
    add(
        "--devices",
        type=_devices,
        default=[],
        metavar="LIST",
        help="a GPU for each job, as 0,1,2,3; 0,0 shares one, and 0+1,2+3 gives each job two",
    )
    add("--template", metavar="FILE", help="a YAML, JSON or TOML file to fill in for {config}")
    add("--timeout", type=_seconds, metavar="TIME", help="start no trial after this, as 90 or 2h")
    add("--trial-timeout", type=_seconds, metavar="TIME", help="end and fail a trial after this")
    add("--pattern", metavar="REGEX", help="finds the score in the output, as 'loss=(\\S+)'")
    add("--logs", metavar="FOLDER", help="for the trials' output (default: run.logs for run.json)")
    add(
        "--give-up-after",
        type=_count,
        default=5,
        metavar="N",
        help="after N failures in a row, stop unless params that worked still do (default: 5)",
    )
    shown = run.add_mutually_exclusive_group().add_argument
    shown("--progress", action="store_true", help="show the bar, also off a terminal")
    shown("--quiet", "-q", action="store_true", help="show no progress")


def _add_table_options(table: argparse.ArgumentParser) -> None:
    add = table.add_argument
    add("table", help="a CSV, JSON lines or .xlsx file")
    add("--score", action="append", metavar="COLUMN", help="once for each direction")
    add("--decimal", choices=[".", ","], help="if the file's numbers do not show which it uses")


def _add_ask_options(ask: argparse.ArgumentParser) -> None:
    add = ask.add_argument
    add("--count", "-n", type=_count, default=1, metavar="N", help="up to N trials, one a line")
    add(
        "--lease",
        type=_seconds,
        default=math.inf,
        metavar="TIME",
        help="give the trial out again if it has no result after this, as 90 or 2h",
    )
    add("--force", action="store_true", help="ask although the search is over")


def _add_tell_options(tell: argparse.ArgumentParser) -> None:
    add = tell.add_argument
    add("id", type=int, help="as ask printed it")
    add("score", type=float, nargs="*", help="one for each direction; nan fails the trial")
    add("--cost", type=float, help="what the trial cost, such as its seconds")
    add("--stderr", type=float, nargs="+", metavar="X", help="the score's standard error")
    add("--constraints", type=float, nargs="+", metavar="X", help="feasible if all are at most 0")
    kind = tell.add_mutually_exclusive_group().add_argument
    kind("--step", type=int, help="only a score so far; the answer says whether to stop")
    kind("--pruned", action="store_true", help="the trial was stopped early")
    kind("--fail", action="store_true", help="the point was bad; give no score")
    kind("--cancel", action="store_true", help="the trial never ran; give no score")


def _check_tell(arguments: argparse.Namespace, tell: argparse.ArgumentParser) -> None:
    has_no_result = arguments.fail or arguments.cancel
    if bool(arguments.score) == has_no_result:
        tell.error("give either a score, or one of --fail and --cancel")
    is_partial = arguments.step is not None
    if (has_no_result or is_partial) and (arguments.stderr or arguments.constraints):
        tell.error("--stderr and --constraints go with a final score")
    if (arguments.cancel or is_partial) and arguments.cost is not None:
        tell.error("--cost goes with a final score, or with --fail")


def _add_show_options(show: argparse.ArgumentParser) -> None:
    show.add_argument("--top", type=_count, default=10, metavar="N", help="rows (default: 10)")
    export = show.add_mutually_exclusive_group().add_argument
    for kind in ("csv", "json"):
        text = f"write all trials as {kind.upper()}, to a file or else to standard output"
        export(f"--{kind}", nargs="?", const="-", metavar="FILE", help=text)


def _count(text: str) -> int:
    if not text.strip().isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number above 0, not {text.strip()!r}")
    return int(text)


def _shares(text: str) -> float | list[float]:
    shares = []
    for part in text.split(","):
        if not (match := re.fullmatch(r"([0-9]*\.?[0-9]+(?:e-?[0-9]+)?) ?(%?)", part.strip())):
            raise argparse.ArgumentTypeError(
                f"expected a share such as 0.01 or 1%, not {text.strip()!r}"
            )
        if float(match[1]) >= 1 and not match[2]:
            raise argparse.ArgumentTypeError(
                f"{match[1]} may mean {match[1]}% or {100 * float(match[1]):g}%; write one of these"
            )
        shares.append(float(match[1]) / (100 if match[2] else 1))
    return shares if len(shares) > 1 else shares[0]


def _devices(text: str) -> list[str]:
    """The devices of each job, in the form that `CUDA_VISIBLE_DEVICES` takes."""
    jobs = [[device.strip() for device in job.split("+")] for job in text.split(",")]
    if not all(re.fullmatch(r"[0-9]+|(GPU|MIG)-[\w/-]+", each) for job in jobs for each in job):
        raise argparse.ArgumentTypeError(
            f"expected the numbers or UUIDs of GPUs, such as 0,1,2,3, not {text.strip()!r}"
        )
    return [",".join(job) for job in jobs]


def _jobs(text: str) -> int:
    return -1 if text.strip() == "-1" else _count(text)


def _seconds(text: str) -> float:
    match = re.fullmatch(r"([0-9]*\.?[0-9]+) ?([smhd]?)", text.strip())
    if not match or not float(match[1]):
        raise argparse.ArgumentTypeError(f"expected a time such as 90, 15m or 2h, not {text!r}")
    return float(match[1]) * _UNITS[match[2]]

"""The ``jcc-pyomo`` command.

Each subcommand has an ``_add_*`` function for its options and a handler that returns the exit
status. Handlers import what they need, so that ``--help`` and ``--version`` answer at once.
"""

from __future__ import annotations

import argparse
import contextlib
import gc
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from jcc_pyomo.version import __version__

DONE, STEPS_FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
#: Written out, as importing the methods would slow ``--help``.
_METHODS = (
    "optimal, boole, improved_boole, improved_boole_published, deterministic, scenario, cvar, saa "
    "or wasserstein"
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    # Only as the command does it own the process: a caller's script may not be safe to spawn.
    options = _parser().parse_args(arguments, argparse.Namespace(own_process=arguments is None))
    try:
        return int(options.handler(options))
    except (ValueError, OSError) as error:
        if options.debug:
            raise
        print(f"jcc-pyomo: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("jcc-pyomo: interrupted", file=sys.stderr)
        return INTERRUPTED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jcc-pyomo",
        description="Studies, dispatch and solver benchmarks under joint chance constraints. "
        f"A method is {_METHODS}.",
        epilog="Exit status: 0 done, 1 some step or feeder has no valid dispatch, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"jcc-pyomo {__version__}")
    parser.add_argument("--debug", action="store_true", help="show the traceback of an error")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for add in (_add_run, _add_dispatch, _add_init, _add_bench, _add_solvers):
        add(commands)
    return parser


def _add_parallel_options(parser: argparse.ArgumentParser, jobs: int | None = 1) -> None:
    text = f"use N local processes (default: {jobs or 'on Linux one for each core, up to 4'})"
    parser.add_argument("--jobs", type=int, default=jobs, metavar="N", help=text)
    parser.add_argument("--scheduler", metavar="ADDRESS", help="use this Dask scheduler's workers")


def _add_study_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--solver", metavar="NAME", help="see `jcc-pyomo solvers`")
    parser.add_argument(
        "--epsilon", type=float, metavar="E", help="the allowed probability of violation, as 0.02"
    )
    parser.add_argument("--seed", type=int, metavar="N", help="the seed of all random draws")


def _study(options: argparse.Namespace, file: str, only: bool = True) -> Any:
    """The study of the command line, whose options replace the keys of its file."""
    keys = ("methods", "solver", "epsilon", "seed", "sweep")
    changes = {key: value for key in keys if (value := getattr(options, key, None)) is not None}
    with _uncollected() if options.own_process and only else contextlib.nullcontext():
        from jcc_pyomo.study import Study

        return Study.from_file(file, **changes)


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """Spare the garbage collector the libraries' objects, which stay until the process ends."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _add_run(commands: Any) -> None:
    parser = commands.add_parser(
        "run",
        help="run a study",
        description="Train, dispatch each test step with each method, validate, and report. "
        "The same command resumes a run that was stopped.",
    )
    parser.add_argument(
        "study",
        nargs="?",
        default="ieee37",
        metavar="STUDY",
        help="a study file, or a built-in study: ieee37 (the default), ieee37-three-phase, or "
        "paper, which is the experiment of Baker and Bernstein on SimBench's profiles",
    )
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder for the results")
    parser.add_argument(
        "--method",
        action="append",
        dest="methods",
        metavar="NAME",
        help=f"in place of the study's: {_METHODS}; repeat it for several",
    )
    _add_study_options(parser)
    parser.add_argument(
        "--sweep",
        type=float,
        action="append",
        metavar="E",
        help="also run at this epsilon, for the curve of cost against risk; repeat it for several",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace another run in DIR")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    _add_parallel_options(parser, jobs=None)
    parser.set_defaults(handler=_run)


def _run(options: argparse.Namespace) -> int:
    from pathlib import Path

    from jcc_pyomo.parallel import WorkerLostError, prepare_workers, spare_jobs

    def jobs() -> int:
        if options.jobs is not None:
            return int(options.jobs)
        return spare_jobs() if options.own_process and options.scheduler is None else 1

    if options.own_process and jobs() > 1:
        prepare_workers(["jcc_pyomo.study.simulation.study_run", "pandapower"])
    study = _study(options, options.study)
    try:
        results = study.run(
            options.out,
            overwrite=options.overwrite,
            jobs=jobs(),  # Again, as only now the study's memory is known.
            scheduler=options.scheduler,
            progress=not options.quiet,
        )
    except WorkerLostError as error:
        print(f"jcc-pyomo: {error}. The same command resumes the run.", file=sys.stderr)
        return STEPS_FAILED
    _print(f"{results}\n\nReport: {Path(options.out, 'report.html')}")
    return STEPS_FAILED if results.failed_steps else DONE


def _add_dispatch(commands: Any) -> None:
    parser = commands.add_parser(
        "dispatch",
        help="give set points or envelopes for the steps after the measurements",
        description="Learn from the measured past, and dispatch each step that follows it with "
        "the forecast errors of its lead time.",
    )
    parser.add_argument(
        "studies",
        nargs="+",
        metavar="STUDY",
        help="a study file, or a built-in study. Several get a folder each in DIR, and a line in "
        "feeders.csv; --jobs and --scheduler share them out",
    )
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder for dispatch.csv")
    parser.add_argument(
        "--start", metavar="TIME", help="as 2024-06-21T06:00 (default: where the measurements end)"
    )
    parser.add_argument(
        "--hours", type=float, metavar="H", help="default: as far as your forecasts reach, or 24"
    )
    parser.add_argument(
        "--method",
        dest="methods",
        metavar="NAME",
        help=f"{_METHODS} (default: the study's last that gives a guarantee)",
    )
    _add_study_options(parser)
    parser.add_argument("--overwrite", action="store_true", help="replace a dispatch in DIR")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    _add_parallel_options(parser)
    parser.set_defaults(handler=_dispatch)


def _dispatch(options: argparse.Namespace) -> int:
    from pathlib import Path

    if len(options.studies) > 1:
        return _dispatch_feeders(options)
    issued = _study(options, *options.studies).dispatch(
        options.out,
        start=options.start,
        hours=options.hours,
        overwrite=options.overwrite,
        progress=not options.quiet,
    )
    _print(f"{issued}\n\nSet points: {Path(options.out, 'dispatch.csv')}")
    return STEPS_FAILED if issued.failed_steps else DONE


def _dispatch_feeders(options: argparse.Namespace) -> int:
    from pathlib import Path

    from jcc_pyomo.study.fleet import TABLE, dispatch_feeders

    table = dispatch_feeders(
        options.studies,
        Path(options.out),
        lambda file: _study(options, file, only=False),
        {"start": options.start, "hours": options.hours},
        overwrite=options.overwrite,
        progress=not options.quiet,
        jobs=options.jobs,
        scheduler=options.scheduler,
    )
    _print(table.drop(columns=["study", "message"]).to_string(index=False, na_rep="-"))
    for row in table[table["message"] != ""].itertuples():
        _print(f"{row.feeder}: {row.message}")
    _print(f"\nStatuses: {Path(options.out, TABLE)}")
    return DONE if (table["status"] == "ok").all() else STEPS_FAILED


def _add_init(commands: Any) -> None:
    parser = commands.add_parser(
        "init",
        help="write a study file to start from",
        description="Write a commented study.toml, with sample profiles, that runs as it is.",
    )
    parser.add_argument(
        "folder", nargs="?", default=".", metavar="DIR", help="where to write (default: here)"
    )
    parser.set_defaults(handler=_init)


def _init(options: argparse.Namespace) -> int:
    from jcc_pyomo.study.builtin import write_starter

    study, *others = write_starter(options.folder)
    _print(f"Wrote {study}, with {' and '.join(path.name for path in others)}. Run it with:")
    _print(f"  jcc-pyomo run {study} --out {study.parent / 'results'}")
    return DONE


def _add_bench(commands: Any) -> None:
    parser = commands.add_parser(
        "bench",
        help="benchmark solvers and methods",
        description="Measure each case with each method on each solver. Repeat --case, --method "
        "and --solver for several. FILE.py:NAME takes your own from a file, which is executed.",
    )
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder for the results")
    axes = {
        "case": "ieee37, ieee37-three-phase, inventory and production (the default); ieee37-ac, "
        "simbench-mv, simbench-mvlv; and with the extra pglib, the PGLib-OPF cases pglib-118, "
        "pglib-300, pglib-1354, pglib-2383, pglib-2869 and pglib-9241",
        "method": f"{_METHODS} (default: boole and optimal)",
        "solver": "by default auto and all of `jcc-pyomo solvers`",
    }
    for axis, text in axes.items():
        parser.add_argument(f"--{axis}", action="append", metavar="NAME", help=text)
    numbers = {
        "--warmup": (1, "N", "solves before the timed ones"),
        "--repetitions": (5, "N", "timed solves"),
        "--time-limit": (60.0, "SECONDS", "for each solve"),
        "--seed": (0, "N", "the seed of all random draws"),
    }
    for flag, (default, metavar, text) in numbers.items():
        help_text = f"{text} (default: {default:g})"
        parser.add_argument(
            flag, type=type(default), default=default, metavar=metavar, help=help_text
        )
    parser.add_argument(
        "--export", action="store_true", help="write the instances as NL, LP and MPS files instead"
    )
    parser.add_argument("--names", action="store_true", help="export with the model's own names")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results in DIR")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    _add_parallel_options(parser)
    parser.set_defaults(handler=_bench)


def _bench(options: argparse.Namespace) -> int:
    from jcc_pyomo.bench.command import bench
    from jcc_pyomo.parallel import WorkerLostError

    try:
        _print(bench(options))
    except WorkerLostError as error:
        print(f"jcc-pyomo: {error}. The cells that ended are in {options.out}.", file=sys.stderr)
        return STEPS_FAILED
    return DONE


def _add_solvers(commands: Any) -> None:
    parser = commands.add_parser(
        "solvers",
        help="list the solvers",
        description="Show which solvers are here, what each can do, and how to get the rest.",
    )
    parser.set_defaults(handler=_solvers)


def _solvers(_: argparse.Namespace) -> int:
    import jcc_solvers

    _print(jcc_solvers.describe())
    return DONE


def _print(text: str) -> None:
    """Print users' names even where the console's encoding lacks their letters."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


if __name__ == "__main__":
    sys.exit(main())

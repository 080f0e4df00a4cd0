"""The command `python -m experiments`."""

import argparse
from pathlib import Path

from experiments.benchmarks import runner


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments")
    commands = parser.add_subparsers(dest="command", required=True)
    papers = commands.add_parser("papers", help="regenerate the tables and figures of the three papers")
    papers.add_argument("--quick", action="store_true", help="fewer sizes and repeats: about a minute")
    papers.add_argument("--output", type=Path, default=Path("results"), help="the folder for figures")
    benchmarks = commands.add_parser("benchmarks", help="time torchbiq beside its peers")
    benchmarks.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(runner.MODULES)}; all by default")
    benchmarks.add_argument("--threads", type=int, nargs="+", default=[1], help="(default: 1)")
    options = parser.parse_args()
    if options.command == "benchmarks":
        if unknown := set(options.names) - set(runner.MODULES):
            parser.error(f"there is no benchmark {', '.join(unknown)}")
        return runner.main(options.names or runner.MODULES, options.threads)
    from experiments.papers import reproduce

    return reproduce(options.quick, options.output)


raise SystemExit(main())

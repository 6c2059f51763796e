"""`coflow reproduce`."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from coflow.errors import CoflowError, InputError
from coflow_cli import options
from coflow_cli.report import recorded_options

if TYPE_CHECKING:
    from coflow.experiments.cases import Executor

_LOG_EVERY_WALL_S = 10.0
# The options that cannot change a result.
_HOW = ("out", "json", "jobs", "ray_address")

TracePath = Annotated[
    Path | None,
    typer.Argument(
        metavar="TRACE", readable=False, help="The Facebook trace. Without it, only the synthetic figures."
    ),
]
Out = Annotated[
    Path, typer.Option("--out", metavar="DIR", help="Write here, and resume from the cases saved here.")
]
Only = Annotated[
    list[str] | None,
    typer.Option("--only", metavar="NAME", help="table2, or fig4 to fig10. Repeat it, or use commas."),
]
Quick = Annotated[bool, typer.Option("--quick", help="A few instances, and only the start of the trace.")]
Instances = Annotated[
    int | None,
    typer.Option(
        "--instances",
        metavar="N",
        callback=options.within(1, 10_000),
        help="Synthetic instances of each kind.  [default: 100]",
    ),
]
PaperOnly = Annotated[bool, typer.Option("--paper-only", help="Leave out varys and lp-refined.")]
Jobs = Annotated[
    int | None,
    typer.Option(
        "--jobs", metavar="N", callback=options.within(1, 1024), help="Processes.  [default: one a core]"
    ),
]
RayAddress = Annotated[
    str | None, typer.Option("--ray-address", metavar="HOST:PORT", help="Run the cases on this Ray cluster.")
]


def reproduce(
    context: typer.Context,
    path: TracePath = None,
    out: Out = Path("reproduction"),
    only: Only = None,
    quick: Quick = False,
    instances: Instances = None,
    paper_only: PaperOnly = False,
    jobs: Jobs = None,
    ray_address: RayAddress = None,
    trace_format: options.TraceFormat = None,
    time_unit: options.TimeUnit = None,
    size_unit: options.SizeUnit = None,
    decimal_mark: options.DecimalMark = None,
    as_json: options.Json = False,
) -> None:
    """Repeat the paper's Table II and figures 4 to 10, with its numbers beside ours."""
    from coflow.experiments import report
    from coflow.experiments.record import begin_report
    from coflow.experiments.store import Store
    from coflow.experiments.study import carry_out, plan
    from coflow.formats import read_trace
    from coflow.summary import to_json

    trace = options.read(path, trace_format, time_unit, size_unit, decimal_mark)
    executor = _executor(jobs, ray_address)
    trace = None if path is None else read_trace(path)
    study = plan(
        None if trace is None else trace.workload,
        only=[name.strip() for names in only or () for name in names.split(",")],
        quick=quick,
        instances=instances,
        paper_only=paper_only,
    )
    store = Store(out, study.trace)
    for caveat in study.caveats:
        typer.echo(caveat, err=True)
    cases = len(study.cases)
    try:
        with _progress(cases) as advance:
            findings = carry_out(study, store, executor, advance)
        results = report.rows(study, findings.outcomes)
        record = {
            "trace": trace and {"path": trace.path, "format": trace.format, "sha256": trace.sha256},
            "options": {key: value for key, value in recorded_options(context).items() if key not in _HOW},
            "results": results,
        }
        if earlier := begin_report(out, record):
            typer.echo(f"The earlier report differs from this one, and is now in {earlier}.", err=True)
        report.write(out, study, findings)
    except KeyboardInterrupt:
        typer.echo(f"Interrupted. The finished cases are in {out}: the same command resumes.", err=True)
        raise typer.Exit(130) from None

    if as_json:
        counts = {"cases": cases, "resumed": findings.resumed, "failed": len(findings.failures)}
        typer.echo(to_json({**counts, "caveats": study.caveats, "results": results}))
    else:
        typer.echo(report.markdown(study, findings.outcomes, {}))
    typer.echo(f"The report is {out / report.REPORT}, beside its CSV files and plots.", err=True)
    if findings.failures:
        case, reason = next(iter(findings.failures.items()))
        raise CoflowError(
            f"{len(findings.failures):,} of {cases:,} cases failed, and the same command tries them again. "
            f"The first was {case}: {reason}"
        )


def _executor(jobs: int | None, ray_address: str | None) -> Executor:
    if ray_address is None:
        from coflow.experiments.processes import on_cores

        return partial(on_cores, jobs=jobs)
    if jobs is not None:
        raise InputError("--jobs is for this machine's cores: leave it out with --ray-address")
    from coflow_emulator.ray_cases import OnRay

    return OnRay(ray_address)


@contextmanager
def _progress(cases: int) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal, and elsewhere a line now and then."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    console = Console(stderr=True)
    if console.is_terminal:
        with Progress(
            "Cases", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), console=console
        ) as bar:
            task = bar.add_task("", total=cases)
            yield lambda done: bar.update(task, completed=done)
        return
    due_s = time.monotonic()

    def log(done: int) -> None:
        nonlocal due_s
        if done == cases or time.monotonic() >= due_s:
            due_s = time.monotonic() + _LOG_EVERY_WALL_S
            typer.echo(f"{done:,} of {cases:,} cases done", err=True)

    yield log

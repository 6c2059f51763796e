"""`coflow inspect`."""

from coflow_cli import options
from coflow_cli.report import amount, show


def inspect(
    path: options.TracePath,
    arrival_scale: options.ArrivalScale = 1.0,
    min_flows: options.MinFlows = 1,
    link_rate: options.LinkRate = None,
    weights: options.Weights = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Show what was read from a trace."""
    from coflow.summary import describe

    trace = options.load(
        path,
        arrival_scale=arrival_scale,
        min_flows=min_flows,
        link_rate=link_rate,
        weights=weights,
        seed=seed,
    )
    values = {"format": trace.format, **describe(trace.workload)}
    rows = [
        ("Format", trace.format),
        ("Ports", amount(values["ports"])),
        ("Coflows", amount(values["coflows"])),
        ("Flows", amount(values["flows"])),
        ("Total size", amount(values["total_mb"], "MB")),
        ("Total weight", amount(values["total_weight"])),
        ("Last release", amount(values["last_release_s"], "s")),
    ]
    show(values, str(path), rows, as_json=as_json)

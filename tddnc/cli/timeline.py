"""`tddnc timeline`: draw a trace."""

from pathlib import Path

import click

from tddnc.cli.options import output_options
from tddnc.cli.output import Output
from tddnc.cli.units import format_time
from tddnc.errors import UsageError
from tddnc.text import printable

_MAX_TRACE_BYTES = 64 << 20

_EXAMPLE = """\b
Example:
  tddnc send photo.jpg 192.0.2.7 --trace photo.trace    # or: tddnc simulate ... --trace photo.trace
  tddnc timeline photo.trace --out photo.svg
"""


@click.command("timeline", epilog=_EXAMPLE)
@click.argument("trace_path", metavar="TRACE", type=Path)
@click.option("--out", "out_path", type=Path, metavar="FILE", help="A .png, .svg or .pdf.  [default: TRACE.png]")
@click.option("--title", help="The picture's title.  [default: a summary]")
@output_options
def command(trace_path: Path, out_path: Path | None, title: str | None, output: Output) -> None:
    """Draw a trace: bursts, silences, ACKs, and the degrees of freedom that the receiver still lacks."""
    from tddnc.cli.plots.canvas import save_figure
    from tddnc.cli.plots.timeline import draw_timeline
    from tddnc.protocol.trace import parse_trace
    from tddnc.storage.text import decode_text

    with trace_path.open("rb") as file:
        data = file.read(_MAX_TRACE_BYTES + 1)
    if len(data) > _MAX_TRACE_BYTES or (text := decode_text(data)) is None:
        raise UsageError(f"{trace_path} is not text of at most {_MAX_TRACE_BYTES >> 20} MiB; check that it is a trace")
    events = parse_trace(text.splitlines())
    if not events:
        raise UsageError(f"{trace_path} holds no events; make a trace with 'tddnc send --trace'")
    bursts = [event for event in events if event.event == "burst"]
    frames = sum(burst.frames for burst in bursts)
    seconds = max(event.end_s for event in events)
    summary = f"{frames} frames in {len(bursts)} burst{'s' * (len(bursts) != 1)}, {format_time(seconds)}"
    out_path = out_path or trace_path.with_name(trace_path.name + ".png")
    save_figure(draw_timeline(events, summary if title is None else title), out_path)
    record = {"path": str(out_path), "bursts": len(bursts), "frames": frames, "seconds": seconds}
    output.result(f"{printable(str(out_path))}: {summary}", record)

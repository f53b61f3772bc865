"""What a command does before any work: check that its results can be written, and join its job."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jorbit.runtime.cluster import join_cluster


class Cluster(NamedTuple):
    """The options that make this process one of several in a job."""

    distributed: bool = False
    coordinator: str | None = None
    processes: int | None = None
    process_id: int | None = None


_ONE_PROCESS = Cluster()


def prepare(
    inputs: Sequence[Path | None],
    *,
    table: Path | None = None,
    plot: Path | None = None,
    other: Path | None = None,
    cluster: Cluster = _ONE_PROCESS,
) -> None:
    """Refuse outputs that could not be written, then join the cluster if any option names one.

    Args:
        inputs: the files that the command reads, which no output may overwrite.
        table: an output that must be .csv or .parquet.
        plot: an output that must be a picture.
        other: an output that may have any suffix.
    """
    from jorbit.formats.writers import require_writable, table_format

    table_format(table)
    for output in filter(None, (other, table, plot)):
        for source in filter(None, inputs):
            require_writable(output, sparing=source)
    if cluster != _ONE_PROCESS:
        join_cluster(cluster.coordinator, cluster.processes, cluster.process_id)
    if plot is not None:
        from jorbit.plots import require_picture

        require_picture(plot)

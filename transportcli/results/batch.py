"""The summary of a batch, which is written as batch.json."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, field
from pathlib import PurePath

from transportcli.frozen import frozen
from transportcli.results.serialisation import INLINE
from transportcli.results.summary import FORMAT, RunSummary

_MAX_INTERACTIVE_MEMBERS = 20  # so that the reports of a sweep take less than 100 MB


@frozen
class UnfinishedRun:
    """A job that failed or was interrupted before it had results to summarise."""

    _: KW_ONLY
    format: int = FORMAT
    name: str
    status: str  # "failed" or "interrupted"
    passed: bool = False
    error: str | None


RunOutcome = RunSummary | UnfinishedRun


@frozen
class BatchRow:
    run: RunOutcome = field(metadata=INLINE)
    folder: str  # relative to the batch's folder
    changes: Mapping[str, object]  # the swept keys and their values

    @property
    def files(self) -> Sequence[str]:
        return self.run.files or () if isinstance(self.run, RunSummary) else ()


@frozen
class BatchMembership:
    """What the report of a run says about the batch that it belongs to."""

    link: str  # the batch's report, relative to the run's folder
    member: str  # the swept values; "" if the run is no member of a sweep
    interactive: bool = True  # False leaves out the viewer, which takes 2 to 4 MB

    @staticmethod
    def of(folder: str, report: str, member: str, members: int) -> "BatchMembership":
        """For a run in this subfolder of the batch's, in a sweep with this many `members`."""
        link = "../" * len(PurePath(folder).parts) + report
        return BatchMembership(link, member, members <= _MAX_INTERACTIVE_MEMBERS)


@frozen
class BatchSummary:
    _: KW_ONLY
    format: int = FORMAT
    passed: bool
    runs: Sequence[BatchRow]
    files: Sequence[str] = ()

"""What `check` returns."""

import textwrap
from collections.abc import Iterator
from contextlib import contextmanager

from tapebraid._checks.checklist import Row, Status


class Report:
    """The outcome of `check`. Print it.

    Attributes
    ----------
    ok : bool
        Whether no test failed. It is also the report's truth value.
    """

    def __init__(self) -> None:
        self._rows: list[Row] = []

    @property
    def ok(self) -> bool:
        return not self._count("FAIL")

    def __bool__(self) -> bool:
        return self.ok

    def _count(self, status: Status) -> int:
        return sum(row.status == status for row in self._rows)

    def _add(self, subject: str, test: str, status: Status, detail: str = "") -> None:
        self._rows.append(Row(subject, test, status, detail))

    @contextmanager
    def _catching(self, subject: str, test: str) -> Iterator[None]:
        """Turn an error into a failed test."""
        try:
            yield
        except Exception as error:
            self._rows.append(Row.of_error(subject, test, error))

    def __repr__(self) -> str:
        lines = []
        width = max((len(row.test) for row in self._rows), default=0)
        for subject in dict.fromkeys(row.subject for row in self._rows):
            lines.append(subject.removeprefix("the "))
            for row in (row for row in self._rows if row.subject == subject):
                head = f"  {row.status:6}  {row.test:{width}}  "
                parts = [
                    line
                    for paragraph in row.detail.splitlines()
                    for line in textwrap.wrap(paragraph, 100 - len(head), break_on_hyphens=False)
                ]
                lines.append((head + ("\n" + " " * len(head)).join(parts)).rstrip())
        failed, unsure, total = self._count("FAIL"), self._count("unsure"), len(self._rows)
        verdict = f"FAILED: {failed} of {total} tests" if failed else f"OK: {total - unsure} passed"
        return "\n".join([*lines, verdict + (f", {unsure} could not tell" if unsure else "")])

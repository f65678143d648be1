"""Print what an import has done: a line for one user, and a table for many."""

from collections.abc import Callable, Sequence
from operator import attrgetter

from lmtp_deliver.cli.importing.arguments import Request
from lmtp_deliver.cli.importing.jobs import Outcome
from lmtp_deliver.cli.output import displayable, print_line
from lmtp_deliver.text.display import format_count, format_size
from lmtp_deliver.text.width import pad, width_of
from lmtp_deliver.transfer.report import Report

_SPACE_SAVED = "Space saved"


def print_summary(request: Request, outcome: Outcome) -> None:
    """Print one user's result, with the counts that are not zero."""
    if not outcome.has_begun:
        return
    report = outcome.report
    _print_plans(request, outcome)
    if request.verify:
        parts = [f"compared {format_count(report.found, 'message')} for {outcome.account}"]
        counts = {"the same": report.already_present, "different": report.different}
        counts["only here"] = report.only_here
    else:
        verb = "would import" if request.dry_run else "imported"
        parts = [f"{verb} {format_count(report.transferred, 'message')} for {outcome.account}"]
        counts = {"already there": report.already_present, "deleted here": report.deleted_here}
        counts["with new flags"] = report.flags_changed
        counts["to remove" if request.dry_run else "removed"] = report.removed
    parts += [f"{count:,} {label}" for label, count in counts.items() if count]
    if report.problems:
        parts.append(format_count(report.problems, "problem"))
    elif request.verify:
        parts.append("no difference")
    print_line(", ".join(parts))


def _print_plans(request: Request, outcome: Outcome) -> None:
    for name, plan in outcome.plans.items():
        parts = [f"{plan.new:,} new", f"{plan.present:,} already there"]
        if request.mirror:
            parts += [f"{plan.flags_changed:,} with new flags", f"{plan.removed:,} to remove"]
        origins = ", ".join(plan.origins) or "(gone)"
        print_line(f"{origins} -> {outcome.account} {name}: {', '.join(parts)}")


def _columns(request: Request, reports: Sequence[Report]) -> dict[str, Callable[[Report], int]]:
    fields = {"Found": "found"}
    if request.verify:
        fields |= {"The same": "already_present", "Different": "different"}
        fields |= {"Failed": "failed", "Only here": "only_here"}
    else:
        fields["To import" if request.dry_run else "Imported"] = "transferred"
        fields |= {"Already there": "already_present", "Failed": "failed"}
    if any(report.deleted_here for report in reports):
        fields["Deleted here"] = "deleted_here"
    if request.mirror:
        fields["New flags"] = "flags_changed"
        fields["To remove" if request.dry_run else "Removed"] = "removed"
    if not (request.verify or request.dry_run):
        fields[_SPACE_SAVED] = "bytes_saved"
    return {heading: attrgetter(name) for heading, name in fields.items()}


def print_table(request: Request, outcomes: Sequence[Outcome], other_problems: int) -> None:
    """Print a row for each user, and their sums. `other_problems` are those of no one user."""
    for outcome in outcomes:
        _print_plans(request, outcome)
    reports = [outcome.report for outcome in outcomes]
    columns = _columns(request, reports)

    def row(label: str, reports: Sequence[Report], problems: int) -> list[str]:
        cells = [displayable(label)]
        for heading, value_of in columns.items():
            total = sum(map(value_of, reports))
            # A very small message takes more room than it has bytes.
            cells.append(format_size(max(total, 0)) if heading == _SPACE_SAVED else f"{total:,}")
        return [*cells, format_count(problems, "problem") if problems else "ok"]

    rows = [["User", *columns, "Result"]]
    rows += [row(each.account, [each.report], each.report.problems) for each in outcomes]
    all_problems = other_problems + sum(report.problems for report in reports)
    rows.append(row(format_count(len(outcomes), "user"), reports, all_problems))

    widths = [max(map(width_of, column)) for column in zip(*rows, strict=True)]
    for label, *numbers, result in rows:
        aligned = map(str.rjust, numbers, widths[1:])
        print_line("  ".join([pad(label, widths[0]), *aligned, result]))

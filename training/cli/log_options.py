"""The options that say how to read a log."""

from typing import Annotated, Any

from typer import Option


def _about_files(text: str) -> Any:
    return Option(help=text, rich_help_panel="If a file is ambiguous")


Since = Annotated[str | None, Option(help="Use arrivals from this time on, such as 2024-05-13.")]
Until = Annotated[str | None, Option(help="Use arrivals before this time.")]
TimeColumn = Annotated[str | None, _about_files("The column of times, or DATE+TIME.")]
QueueColumn = Annotated[str | None, _about_files("The column of queue names.")]
CountColumn = Annotated[str | None, _about_files("The column of arrivals a row, or none.")]
DateOrder = Annotated[str | None, _about_files("dmy, mdy or ymd.")]
TimeUnit = Annotated[str | None, _about_files("For numbers: ns, us, ms, s, min, h, d.")]
DecimalMark = Annotated[str | None, _about_files("The decimal mark, '.' or ','.")]
Timezone = Annotated[str | None, _about_files("For times without a zone.")]
Encoding = Annotated[str | None, _about_files("The code page, such as cp1250.")]
Sheet = Annotated[str | None, _about_files("The sheet of a workbook.")]
Member = Annotated[str | None, _about_files("The file in an archive, or the list in JSON.")]

"""Help pages in plain words. Typer's own show Python's types, such as `<list[str]>`."""

from collections import defaultdict
from typing import Any

from typer.core import TyperArgument, TyperCommand, TyperGroup

from training.cli.spelling import as_options, speaking_of
from twoq_env.errors import InputError


class PlainCommand(TyperCommand):
    """A command whose help and messages speak of options, and not of Python."""

    def invoke(self, ctx: Any) -> Any:
        """Run the command, with messages that name its options in place of Python arguments."""
        options = {option for param in self.params for option in param.opts}
        with speaking_of(options):
            try:
                return super().invoke(ctx)
            except InputError as error:
                raise InputError(as_options(str(error))) from error

    def format_help(self, ctx: Any, formatter: Any) -> None:
        """Write the command's help page."""
        _write_help(self, ctx, formatter)


class PlainGroup(TyperGroup):
    """The `twoq` command itself, whose help lists the others."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        """Write the main help page, with a line for each command."""
        _write_help(self, ctx, formatter)
        rows = [(name, each.short_help) for name, each in self.commands.items()]
        with formatter.section("Commands"):
            formatter.write_dl(rows)
        formatter.write_paragraph()
        formatter.write_text("Begin with 'twoq compare'. 'twoq COMMAND --help' lists the options.")


def _write_help(command: Any, ctx: Any, formatter: Any) -> None:
    """Write the usage line, the description, and the parameters by section."""
    usage = ["COMMAND"] if isinstance(command, TyperGroup) else []
    sections: dict[str, list[tuple[str, str]]] = defaultdict(list)  # rows of (term, meaning)
    for param in command.get_params(ctx):
        placeholder = param.metavar or param.name.upper()
        if isinstance(param, TyperArgument):
            usage.append(placeholder if param.nargs == 1 else f"{placeholder}...")
            sections["Arguments"].append((placeholder, param.help or ""))
            continue
        term = ", ".join([*sorted(param.opts, key=len), *param.secondary_opts])
        if not param.is_flag:
            term += f" {placeholder}"
        if param.required:
            usage.append(term)
        sections[param.rich_help_panel or "Options"].append((term, _meaning(param)))

    formatter.write_usage(ctx.command_path, " ".join([*usage, "[OPTIONS]"]))
    formatter.write_paragraph()
    formatter.write_text(command.help or "")
    for title, rows in sections.items():
        with formatter.section(title):
            formatter.write_dl(rows)


def _meaning(option: Any) -> str:
    """Return an option's help, with its default if that is worth showing."""
    text = option.help or ""
    default = option.show_default if isinstance(option.show_default, str) else option.default
    if isinstance(default, str | int | float) and not option.is_flag:
        text += f" Default: {default}."
    return text

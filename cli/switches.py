"""Adjusts typer's help. It would put <bool> beside a switch, as if that took a value."""

from itertools import groupby
from typing import Any

from typer.core import TyperCommand, TyperGroup, TyperOption


def _bare(parameters: list[Any]) -> list[Any]:
    for parameter in parameters:
        if isinstance(parameter, TyperOption) and parameter.is_flag:
            parameter.metavar = ""
    return parameters


class Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _bare(super().get_params(ctx))


class Group(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        """In plain text, since loading rich takes as long as all the rest."""
        self.format_usage(ctx, formatter)
        self.format_help_text(ctx, formatter)
        with formatter.section("Options"):
            formatter.write_dl([record for each in self.get_params(ctx) if (record := each.get_help_record(ctx))])
        commands: dict[str, Any] = dict(self.commands)
        for panel, names in groupby(commands, lambda name: commands[name].rich_help_panel):
            with formatter.section(panel):
                formatter.write_dl([(name, commands[name].help) for name in names])

    def get_params(self, ctx: Any) -> list[Any]:
        return _bare(super().get_params(ctx))

import textwrap

import click

from processor.cli.output import print_table
from processor.common.errors import FdrstreamError


@click.command("procedures")
@click.argument("name", required=False)
@click.option(
    "--format", "form", type=click.Choice(["table", "markdown"]), default="table", help="markdown gives all in full."
)
def command(name: str | None, form: str) -> None:
    """List the procedures, or describe one."""
    from processor.common.errors import Refusal
    from processor.procedures import description
    from processor.procedures.catalogue import CATALOGUE, rule_named

    if form == "markdown":
        print(description.markdown(), end="")
    elif name is None:
        print_table(description.OVERVIEW_HEADER, map(description.overview, CATALOGUE.values()), text_columns=4)
        print("\nledger is the default. `fdrstream procedures NAME` describes a rule in full.")
    else:
        try:
            rule = rule_named(name)
        except Refusal as refusal:
            raise FdrstreamError(refusal.message) from None
        print(rule.name, end="\n\n")
        for paragraph in description.paragraphs(rule):
            print(textwrap.fill(paragraph, width=100), end="\n\n")
        for label, text in description.facts(rule).items():
            print(textwrap.fill(f"{label + ':':<15} {text}", 100, subsequent_indent=" " * 16))
        print()
        print_table(description.PARAMETER_HEADER, description.parameter_rows(rule), text_columns=4)

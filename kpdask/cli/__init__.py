"""The command line. Each command imports what it needs when it runs, so that --help answers at once."""

import click

from kpdask._version import __version__
from kpdask.cli.file_commands import export, fill
from kpdask.cli.job_commands import complete, select, simulate, update
from kpdask.cli.result_commands import info, predict, report

__all__ = ["main"]


@click.group(
    commands=[fill, export, complete, update, select, predict, simulate, info, report],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="kpdask", message="%(prog)s %(version)s")
def main() -> None:
    """Fill the gaps in matrices and gridded arrays too large for memory.

    \b
    To fill a file:
      kpdask fill gappy.csv filled.csv

    \b
    To try it without data:
      kpdask simulate test.zarr
      kpdask complete test.zarr filled.zarr
    """

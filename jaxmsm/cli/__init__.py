"""The ``jaxmsm`` command."""

import io
import sys

from jaxmsm.cli.process import quiet_interrupts


def main() -> None:
    """Run the command, and exit with 0, with 2 for bad input, or with 3 if a fit is unconverged."""
    with quiet_interrupts():
        if isinstance(sys.stdout, io.TextIOWrapper):
            # A label that the terminal cannot show must not cost the user a finished fit.
            sys.stdout.reconfigure(errors="backslashreplace")
        from jaxmsm.cli.commands import app

        # On Windows, Click would take "age*sex" for a pattern of files, and expand ~ and %d% too.
        app(prog_name="jaxmsm", windows_expand_args=False)

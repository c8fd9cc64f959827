"""`python -m polopt` is the `polopt` command."""

from polopt.cli.main import main

main()

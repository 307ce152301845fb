"""`python -m redouble`, which is the `redouble` command."""

from redouble.orchestrator.cli import main

main()

"""`python -m eldm` is the `eldm` command."""

from eldm.cli.main import main

raise SystemExit(main())

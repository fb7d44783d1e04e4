"""The subcommands of `eldm`. Each is a function that takes the parsed arguments."""

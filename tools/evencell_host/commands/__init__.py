"""One module per `evencell` subcommand, each with `add_arguments(parser)` and `run(args) -> int`."""

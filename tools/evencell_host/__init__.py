"""The `evencell` command and the virtual bench. Device code never imports this."""

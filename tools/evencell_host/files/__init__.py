"""Reading and writing the files that people bring: text in any common encoding, TOML and traces."""

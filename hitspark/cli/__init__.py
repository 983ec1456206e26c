"""The `hitspark` command line: argument parsing, and output to the terminal and to files."""

"""For spark-submit, with the arguments of `hitspark compute-absorption`."""

import sys

from hitspark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["compute-absorption", *sys.argv[1:]]))

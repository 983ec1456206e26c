"""For spark-submit, with the arguments of `hitspark compute-attribution`."""

import sys

from hitspark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["compute-attribution", *sys.argv[1:]]))

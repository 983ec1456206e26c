"""For spark-submit, with the arguments of `hitspark count-visits`."""

import sys

from hitspark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["count-visits", *sys.argv[1:]]))

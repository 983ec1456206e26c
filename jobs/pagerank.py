"""For spark-submit, with the arguments of `hitspark pagerank`."""

import sys

from hitspark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["pagerank", *sys.argv[1:]]))

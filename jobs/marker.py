"""Publish or withdraw a day's outputs under spark-submit: marker.py DIRECTORY [NAME=PATH ...]."""

import sys

from hitspark.cli.marker import update_marker

if __name__ == "__main__":
    update_marker(sys.argv[1], sys.argv[2:])

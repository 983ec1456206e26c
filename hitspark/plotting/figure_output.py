"""Writing a plot to a PNG or SVG file."""

import importlib.util
import io
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

from hitspark.errors import InputError, format_option
from hitspark.filesystem.files import Location, PathLike
from hitspark.filesystem.publish import AtomicOutput
from hitspark.logs import log_warning

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 130


@dataclass(frozen=True)
class FigureOutput:
    """A PNG or SVG output path that was checked to be writable."""

    output: AtomicOutput

    @staticmethod
    def from_path(path: PathLike, overwrite: bool) -> FigureOutput:
        """Raise InputError unless matplotlib is installed and `path` is a writable image path."""
        if importlib.util.find_spec("matplotlib") is None:
            raise InputError(
                f"{format_option('plot')} needs matplotlib; run: pip install matplotlib"
            )
        output = AtomicOutput(Location.from_path(path), overwrite, "a plot")
        if not output.location.name.lower().endswith((".png", ".svg")):
            raise InputError(
                f"the path of {format_option('plot')} must end in .png or .svg: {output.location}"
            )
        output.check_writable()
        return FigureOutput(output)

    def save_figure(self, figure: Figure) -> None:
        """Render `figure` and write it atomically. Warn if a PNG lacks some glyphs."""
        from matplotlib import rc_context

        image_format = self.output.location.name[-3:].lower()
        with rc_context({"svg.fonttype": "none"}), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            buffer = io.BytesIO()
            figure.savefig(buffer, format=image_format, dpi=_DOTS_PER_INCH)
        if image_format == "png" and any("Glyph" in str(warning.message) for warning in caught):
            log_warning(
                "missing-glyphs",
                "the plot's font lacks some characters of the ids; an SVG file keeps them",
            )
        with self.output.stage_write() as staging_path, staging_path.create_atomically() as stream:
            stream.write(buffer.getvalue())

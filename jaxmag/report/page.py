"""report.html: one page that needs no other file and no network."""

import base64
import io
from dataclasses import dataclass, field
from importlib.resources import files
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from jaxmag import __version__

# Longer tables are cut, to keep the page readable. summary.json has all their rows.
_MOST_ROWS = 200


@dataclass
class Page:
    """The verdict comes first, then the sections, then the settings. All text is escaped."""

    title: str
    is_sound: bool
    verdict: list[str]
    warnings: list[str]
    settings: dict[str, Any]
    sections: list[dict[str, Any]] = field(default_factory=list)

    def add(self, heading: str, content: Figure | pd.DataFrame, caption: str = "") -> None:
        """Add a figure or a table."""
        section: dict[str, Any] = {"heading": heading, "caption": caption}
        if isinstance(content, Figure):
            content.savefig(
                image := io.BytesIO(), format="png", dpi=110, pil_kwargs={"compress_level": 3}
            )
            section["image"] = base64.b64encode(image.getvalue()).decode()
        else:
            if len(content) > _MOST_ROWS:
                section["caption"] += f" The first {_MOST_ROWS} rows; summary.json has them all."
            section["columns"] = [
                str(name).replace("_nt", " (nT)").replace("_", " ") for name in content
            ]
            section["rows"] = [
                list(map(_cell, row)) for row in content[:_MOST_ROWS].itertuples(index=False)
            ]
        self.sections.append(section)

    def html(self) -> str:
        """The whole page."""
        source = files("jaxmag.report").joinpath("page.html").read_text(encoding="utf-8")
        return (
            jinja2.Environment(autoescape=True)
            .from_string(source)
            .render(page=self, version=__version__)
        )


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if pd.isna(value) else f"{value:.3f}"
    return f"{value:,}" if isinstance(value, int) else str(value)

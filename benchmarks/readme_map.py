"""The README's picture, from the model that `benchmarks.surveys DIR osborne` leaves.

python -m benchmarks.readme_map DIR
"""

import sys
from pathlib import Path

import jaxmag as jm
from benchmarks.surveys import EPOCHS
from jaxmag.report.maps import centred_scale, new_figure

PANELS = {
    "total_field_anomaly": "Total-field anomaly",
    "b_r": "Radial component, which was not measured",
}


def main(folder: Path) -> None:
    model = folder / "osborne/model.nc"
    grid = jm.grid(model, total_field=True, epoch=EPOCHS["osborne"], height=450, spacing_m=80)
    figure, axes = new_figure(1, 2, 5.2)
    scale = centred_scale(grid["total_field_anomaly"].values)
    for panel, (name, title) in zip(axes, PANELS.items(), strict=True):
        north, east = ((grid[axis] - grid[axis].min()) / 1000 for axis in grid[name].dims)
        image = panel.pcolormesh(east, north, grid[name], **scale)
        panel.set(title=title, xlabel="km east", ylabel="km north", aspect=1, facecolor="0.75")
    figure.colorbar(image, ax=axes, extend="both", label="nT, at 450 m")
    figure.savefig(Path(__file__).parents[1] / "docs/map.png", dpi=80)


if __name__ == "__main__":
    main(Path(sys.argv[1]))

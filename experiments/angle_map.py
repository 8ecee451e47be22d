"""The PTH-response angle over nu and OBp_sat, at a million points.

`python experiments/angle_map.py --out results`
"""

import argparse
from pathlib import Path

import numpy as np

import bonejax as bj


def main(out, size=1000):
    grid = {"nu": np.linspace(0, 0.9, size), "OBp_sat": np.geomspace(0.0011, 0.04, size)}
    result = bj.sweep(bj.pth_angle, bj.Buenzli2012(), grid=grid, out=out / "angle_map.nc")
    bj.plot.sweep(result).figure.savefig(out / "angle_map.png")
    angle = result["pth_angle"]
    print(f"The angle runs from {angle.min():.2f} to {angle.max():.2f} degrees.")
    is_anabolic_somewhere = (angle > 0).any("OBp_sat")
    least_nu = angle["nu"].where(is_anabolic_somewhere).min()
    print(f"An infusion is catabolic everywhere below nu = {least_nu:.2f}.")
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    main(parser.parse_args().out)

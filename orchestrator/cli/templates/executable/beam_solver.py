"""Stands in for your program: reads an input file, prints one result and writes two files."""

import json
import sys
from pathlib import Path

HEIGHT, INERTIA = 0.1, 4.2e-6


def solve(input_file: str, cells: int) -> None:
    lines = Path(input_file).read_text().splitlines()
    length, load, modulus = (float(line.split("=")[1]) for line in lines)
    step, slope, deflection = length / cells, 0.0, 0.0
    profile = ["# position slope"]
    for cell in range(cells):
        arm = length - (cell + 0.5) * step
        turn = load * arm * step / (modulus * INERTIA)
        slope += turn
        deflection += turn * arm
        profile.append(f"{(cell + 1) * step} {slope}")
    stress = load * (length - step / 2) * HEIGHT / (2 * INERTIA)

    print(f"tip deflection = {deflection}")
    Path("summary.json").write_text(json.dumps({"root": {"stress": stress}}))
    Path("profile.dat").write_text("\n".join(profile) + "\n")


if __name__ == "__main__":
    solve(sys.argv[1], int(sys.argv[2]))

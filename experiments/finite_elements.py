"""Meshes with a consistent mass matrix, beside pyMOR's balanced truncation."""

import tempfile
from pathlib import Path

import scipy.io
from common import arguments, load, publish, pymor_reduction, timed_reduction
from independent import by_frequency
from networks import mesh

args = arguments(__doc__, all={"action": "store_true", "help": "also a mesh in three dimensions"})
meshes = {"quadratic triangles": (2, 6 if args.quick else 170)}
if args.all:
    meshes["linear tetrahedra"] = (3, 47)
order, rows = 4 if args.quick else 12, []
with tempfile.TemporaryDirectory() as folder:
    for name, size in meshes.items():
        path = str(Path(folder) / "mesh.mat")
        scipy.io.savemat(path, mesh(*size))
        result, ours = timed_reduction(path, "--loss", "h2", "--order", str(order))
        balanced, theirs = pymor_reduction(path, "BT", order)
        score = by_frequency(load(path), step=0.4)
        for method, model, cost, reported in (
            ("jaxred", result.model, ours, result.relative_h2_error),
            ("BT", balanced, theirs, score(balanced)),
        ):
            timing = [cost.seconds, cost.seconds / theirs.seconds, cost.gigabytes]
            rows.append([name, len(result.clusters), method, *timing, reported, score(model)])
header = ["Mesh", "n", "Method", "Seconds", "Times BT's", "GB", "Error", "Confirmed"]
publish(args.out, "finite_elements", header, rows)

"""Running ngspice and a C compiler on what a test has written."""

import re
import subprocess

from tests.support import program


def ngspice(folder, deck, commands):
    """Every number that these commands print as `name = value`, by name."""
    control = f".control\nset numdgt=12\n{commands}\nquit\n.endc"
    text = f"bench\n{deck}\n.options reltol=1e-7\n{control}\n.end\n"
    (folder / "bench.cir").write_text(text, encoding="utf-8")
    words = [program("ngspice"), "-b", "bench.cir"]
    done = subprocess.run(words, cwd=folder, capture_output=True, timeout=99, input=b"")
    printed = re.findall(r"(?m)^(\S+) += +(\S+)$", done.stdout.decode(errors="replace"))
    return {name: float(value) for name, value in printed}


def voltages(folder, deck, nodes, time, uic=""):
    """The voltages of the nodes at one time of a transient."""
    measures = [f"meas tran at{k} find v({node}) at={time}" for k, node in enumerate(nodes)]
    found = ngspice(folder, deck, "\n".join([f"tran {time / 500} {1.1 * time} {uic}", *measures]))
    return [found[f"at{k}"] for k in range(len(nodes))]


def run_c(folder, source, *flags):
    """The numbers that a program prints. It must compile without a warning."""
    (folder / "main.c").write_text(source)
    strict = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
    subprocess.run([program("cc"), *strict, *flags, "main.c", "-o", "main"], cwd=folder, check=True)
    return [*map(float, subprocess.check_output([folder / "main"], timeout=99).split())]

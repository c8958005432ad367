"""A reader accounts for every token, or refuses."""

import io
import sys

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxred
from tests.support import assert_close, read, shared

PORTS = {"inputs": "a", "outputs": "b"}
GML = (
    'graph [ node [ id 0 label "a" ] node [ id 1 label "b" ] edge [ source 0 target 1 weight {} ] ]'
)
KEYS = '<key id="w" for="all" attr.name="weight" attr.type="double"><default>3</default></key>'
NODES = '<node id="a"/><node id="b"/>'
EDGE = '<edge source="a" target="b"/>'
YED = (
    '<node id="n{0}"><data key="g"><y:ShapeNode><y:NodeLabel>{1}</y:NodeLabel></y:ShapeNode></data>'
    "</node>"
)


def graphml(body, keys=KEYS, after=""):
    spaces = (
        'xmlns="http://graphml.graphdrawing.org/xmlns" xmlns:y="http://www.yworks.com/xml/graphml"'
    )
    return (
        f'<graphml {spaces}>{keys}<graph edgedefault="undirected">{body}</graph>{after}</graphml>'
    )


def market(kind, body):
    return f"%%MatrixMarket matrix {kind}\n{body}\n"


# The rate from a to b.
RATES = {
    "exponent.gml": (GML.format("2e-05"), 2e-5),
    "attribute.txt": ("a b {'rate': 5.0}\n", 5),
    "attributes.txt": ("a b {'color': 'dark red', 'weight': 5.0}\n", 5),
    "parallel.csv": ("from,to,resistance\na,b,1000\na,b,1000\n", 0.002),
    "default.graphml": (graphml(NODES + EDGE), 3),
    "nested.graphml": (graphml(f'<node id="g"><graph>{NODES}{EDGE}</graph></node>'), 3),
    "mixed.graphml": (graphml(NODES + EDGE + '<edge source="a" target="b" directed="true"/>'), 6),
    "yed.graphml": (
        graphml(
            YED.format(0, "a") + YED.format(1, "b") + '<edge source="n0" target="n1"/>',
            '<key id="g" for="node" yfiles.type="nodegraphics"/>',
        ),
        1,
    ),
    "pajek.net": ('*Vertices 2\n1 "a"\n2 "b" 0.1 0.2\n*Edges\n1 2 4\n*Arcs\n1 2 0.5\n', 4.5),
    "graph.gexf": ("\n".join(nx.generate_gexf(nx.DiGraph([("a", "b", {"weight": 7.0})]))), 7),
}
REFUSED = {
    "length.csv": ("source,target,length\na,b,10\n", "--invert-weights"),
    "time.csv": ("from,to,travel time (min)\na,b,10\n", "--invert-weights"),
    "two.graphml": (graphml(NODES + EDGE, after=f"<graph>{NODES}</graph>"), "graphs"),
    "fraction.mtx": (market("coordinate integer general", "2 2 1\n1 2 2.5"), "integer|whole"),
    "cut.mtx": (market("array real symmetric", "2 2\n-2\n1"), "truncated|claims"),
    "huge.mtx": (market("coordinate real general", "49000000 49000000 1\n1 1 -1"), "declares"),
    "curve.txt": ("".join(f"{t:.4f} {t**0.5:.5f}\n" for t in np.geomspace(0.01, 9, 40)), "curve"),
    "chip.txt": ('*SPEF "IEEE 1481-1998"\n', "SPEF"),
    "roads.txt": ("<NUMBER OF ZONES> 24\n", "TNTP"),
    "book.xlsx": (b"PK\x03\x04xl/workbook", "spreadsheet"),
}
FUZZED = {name: content for name, (content, _) in RATES.items()} | {
    "a.mtx": market("coordinate real symmetric", "2 2 3\n1 1 -2\n2 1 1\n2 2 -2.5D0"),
    "a.tra": "3 4\n0 1 0.5\n0 2 1/2\n1 2 1\n2 2 1\n",
    "a.cir": ".param x=2\n.subckt s a b\nR1 a b 1k\n+ m=2\nX1 b t\n.ends\n.subckt t "
    "p\nC1 p 0 {x}\n.ends\n",
    "p.csv": ",a,b\na,0.5,0.5\nb,0.333,0.666\n",
}


@pytest.mark.parametrize("name", RATES)
def test_the_rate_is_the_one_that_was_written(name, tmp_path):
    content, rate = RATES[name]
    system = read(tmp_path, name, content, **PORTS)
    assert (system.C @ system.A @ system.B).item() == pytest.approx(rate)


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_read_rightly_is_refused_by_name(name, tmp_path):
    with pytest.raises(jaxred.InputError, match=REFUSED[name][1]):
        read(tmp_path, name, REFUSED[name][0], **PORTS)


@pytest.mark.parametrize(("invert", "rate"), [(True, 0.1), (False, 10)])
def test_the_user_says_what_a_length_means(invert, rate, tmp_path):
    system = read(tmp_path, "x.csv", REFUSED["length.csv"][0], invert_weights=invert, **PORTS)
    assert system.A[1, 0] == rate


@pytest.mark.parametrize(
    ("content", "value"),
    [
        (market("coordinate real general", "2 2 2\n1 1 -1\n2 1 0.25-100"), 0.25e-100),
        (market("coordinate real general", "2 2 2\n1 1 -1\n2 1 +2.5D-03"), 2.5e-3),
        (market("coordinate integer general", "2 2 2\n1 1 -1\n2 1 1e3"), 1000),
        (market("coordinate real symmetric", "2 2 3\n1 1 -1\n2 1 4\n1 2 4"), 4),
        (market("coordinate real general", "2 2 2\n1 1 -1\n2 1 4")[1:], 4),
    ],
)
def test_numbers_in_matrix_market(content, value, tmp_path):
    assert read(tmp_path, "a.mtx", content, inputs="0", outputs="1").A[1, 0] == value


def test_names_that_differ_only_in_case_get_a_note(tmp_path):
    system = read(tmp_path, "x.csv", "a,b\nb,Bravo\nBRAVO,a\n", **PORTS)
    assert system.nodes == 4
    assert "BRAVO" in " ".join(system.notes)


def test_piped_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"a,b,2\n")))
    assert_close(jaxred.read_system("-", **PORTS).A, [[-2, 2], [2, -2]], 0)


@settings(max_examples=1200)
@given(
    st.sampled_from(sorted(FUZZED)),
    st.floats(0, 0.999),
    st.integers(0, 9),
    st.sampled_from([*'\0\n "<>[]{}=*+-.0/', "", "nan", "1e999", "-1", "9" * 30, "\u00e9"]),
)
def test_a_damaged_file_gives_a_system_or_our_error(tmp_path, name, where, cut, insert):
    content, at = FUZZED[name], int(where * len(FUZZED[name]))
    ports = {"inputs": "0", "outputs": "1"} if name in ("a.mtx", "a.tra") else PORTS
    try:
        system = read(tmp_path, name, content[:at] + insert + content[at + cut**2 :], **ports)
    except jaxred.InputError:
        return
    assert np.isfinite(system.A.data).all()


def test_published_files():
    worm = jaxred.read_system(shared("data/gexf-celegans/celegans.gexf"), inputs="1", outputs="2")
    assert worm.nodes == 306
    for name, cause in (("zth-pyrth/LED_data.txt", "curve"), ("spef-tau-c432/c432.spef", "SPEF")):
        with pytest.raises(jaxred.InputError, match=cause):
            jaxred.read_system(shared(f"data/{name}"), **PORTS)

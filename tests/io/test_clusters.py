import unicodedata

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxred
from tests.support import shared

BARE = jaxred.System(-np.eye(4), np.ones(4), np.ones(4))
NAMED = jaxred.System(-np.eye(4), np.ones(4), np.ones(4), node_names=["007", "7", "Köln", "NA"])
PAIRS = "NA,far east\nKöln,NA\n7,west\n007,west\n"
WORDS = ["west", "west", "NA", "far east"]


def read(folder, text, system, **options):
    (folder / "clusters.txt").write_text(text, encoding="utf-8")
    return jaxred.read_clusters(folder / "clusters.txt", system, **options).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "1\n1\n10\n3\n",
        "cluster\n1\n1\n10\n3\n",
        "1,1,10,3\n",
        "1.000000000000000000e+00\n1.0\n1.000000000000000000e+01\n3.0\n",
        "3 3\n0 1\n2 10\n1 1\n",
        "4 3\n1 1\n3 10\n2 1\n",
        "Parts of the grid\n\ncommunity;node\n3;3\n1;0\n10;2\n1;1\n",
        ",cluster\n0,1\n1,1\n2,10\n3,3\n",
        "size,cluster\n9,1\n9,1\n9,10\n9,3\n",
    ],
)
def test_numbered_nodes(text, tmp_path):
    assert read(tmp_path, text, BARE) == [1, 1, 10, 3]


@pytest.mark.parametrize(
    "text",
    [
        PAIRS,
        "place,region\nParis,south\n" + PAIRS,
        PAIRS.replace(",", " "),
        unicodedata.normalize("NFD", PAIRS),
        "cluster\n" + "\n".join(WORDS),
    ],
)
def test_named_nodes(text, tmp_path):
    assert read(tmp_path, text, NAMED) == WORDS


def test_a_wider_table_needs_its_column(tmp_path):
    text = "code,region,size\n" + PAIRS.replace("\n", ",5\n")
    with pytest.raises(jaxred.InputError, match="--cluster-column"):
        read(tmp_path, text, NAMED)
    assert read(tmp_path, text, NAMED, column="Region") == WORDS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PAIRS.replace("7,west\n0", "0"), "no cluster label: '7'"),
        (PAIRS + "7,east\n", "line 5: node '7' is in both"),
        ("a\nb\na\n", "none for 'NA'"),
        ("1\n2\n3\n4\n5\n", "5 labels for 4 nodes"),
        ("node,cluster\np,1\nq,1\nr,2\ns,2\n", "no column holds the ids"),
    ],
)
def test_what_is_missing_is_named(text, message, tmp_path):
    with pytest.raises(jaxred.InputError, match=message):
        read(tmp_path, text, NAMED)


@settings(max_examples=400)
@given(st.lists(st.sampled_from([*'0123a ,;"#\n\n\n', "node", "cluster"]), max_size=25))
def test_any_text_gives_labels_or_our_error(tmp_path, pieces):
    try:
        labels = read(tmp_path, "".join(pieces), BARE)
    except jaxred.InputError:
        return
    assert len(labels) == 4


def test_the_states_of_the_airports_include_na():
    flights = shared("data/us-airports/flights-airport.csv")
    system = jaxred.read_system(flights, directed=True, inputs="JFK", outputs="ORD")
    states = jaxred.read_clusters(flights.with_name("airports.csv"), system, column="state")
    assert (len(set(states)), list(states).count("NA")) == (52, 4)

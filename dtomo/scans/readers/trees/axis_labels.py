"""The names that a file gives to the axes of a stack of images."""

import re
from posixpath import basename, dirname

import numpy as np

from dtomo.scans.frames import Axes
from dtomo.scans.readers.trees.dataset_tree import Attributes, Dataset, Tree
from dtomo.store.units import text_of

_MEANINGS = {
    "view": re.compile(r"theta|angle|rot|proj|view|frame|tilt|omega|phi"),
    "row": re.compile(r"(?<![a-z])(y|v|rows?)(?![a-z])|vert|height|slice"),
    "column": re.compile(r"(?<![a-z])(x|u|cols?|columns?)(?![a-z])|horiz|width"),
}


def stated_axes(dataset: Dataset, group: Attributes) -> tuple[Axes, str] | None:
    """Where the dataset keeps (view, row, column), and its labels. `group` has those of the group that it is in."""
    rank = len(dataset.shape)
    numbered = [text_of(dataset.attributes.get(f"dim{axis}")) for axis in range(rank)]
    candidates = [
        _words(dataset.attributes.get("axes")),
        numbered,
        _words(dataset.attributes.get("_ARRAY_DIMENSIONS")),
        dataset.labels(),
        _words(group.get("axes")),
    ]
    for labels in candidates:
        axes = _axes_of(labels) if len(labels) == rank else None
        if axes is not None:
            return axes, ", ".join(labels)
    return None


def group_labelling(tree: Tree, path: str) -> Attributes:
    """NeXus labels a dataset on a group that has it as its signal, and OME-Zarr on the group of its levels."""
    identity = tree.datasets[path].identity
    for link, dataset in tree.datasets.items():
        group = tree.groups.get(dirname(link), {})
        if dataset.identity != identity:
            continue
        if "axes" in group and text_of(group.get("signal", "data")) == basename(link):
            return group
        for scales in group.get("ome", group).get("multiscales", []):
            return {"axes": [axis["name"] if isinstance(axis, dict) else axis for axis in scales.get("axes", [])]}
    return {}


def _words(value: object) -> list[str]:
    """The words of a list, or of one text such as theta:y:x."""
    if value is None:
        return []
    texts = [text_of(item) for item in np.ravel(np.array(value, object))]
    if len(texts) == 1:
        return [word.strip() for word in re.split("[:,]", texts[0])]
    return texts


def _axes_of(labels: list[str]) -> Axes | None:
    """An axis without a telling label is what the others leave over. None unless the views' axis is certain."""
    places: dict[str, int] = {}
    for place, label in enumerate(labels):
        meaning = next((name for name, words in _MEANINGS.items() if words.search(label.lower())), None)
        if meaning in places:
            return None
        if meaning is not None:
            places[meaning] = place
    if "view" not in places or (len(labels) == 2 and "row" in places):
        return None
    left_over = [place for place in range(len(labels)) if place not in places.values()]
    for name in ("column", "row"):
        if name not in places and left_over:
            places[name] = left_over.pop()
    return places["view"], places.get("row"), places.get("column")

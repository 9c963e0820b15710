import pytest

from bigenhance._errors import InputError
from bigenhance._formats.axes import find_alpha, infer_axes


def split(text):
    return text.split() if text else None


@pytest.mark.parametrize(
    ("shape", "names", "dims", "expected"),
    [
        ((5, 7), "", "", (0, 1, None)),
        ((50, 70, 3), "", "", (0, 1, 2)),
        ((1, 1, 3), "", "", (0, 1, 2)),
        ((1, 70, 3), "", "", (0, 1, 2)),
        ((3, 50, 70), "", "", (1, 2, 0)),
        ((50, 70, 7), "", "", (0, 1, 2)),
        ((50, 70, 3), "dim_0 dim_1 dim_2", "", (0, 1, 2)),
        ((3, 50, 70), "Time LAT Lon", "", (1, 2, None)),
        ((70, 9, 50), "x band y", "", (2, 0, 1)),
        ((3, 50, 70), "member y x", "", (1, 2, None)),
        ((50, 70, 3), "y x component", "", (0, 1, 2)),
        ((9, 50, 70), "time v u", "", (1, 2, None)),
        ((3, 50, 70), "", "t y x", (1, 2, None)),
        ((2, 9, 50, 70), "", "well c y x", (2, 3, 1)),
        ((9, 50, 70), "p q r", "c x y", (2, 1, 0)),
        ((9, 50, 70), "band y x", "t y x", (1, 2, None)),
        ((70, 50), "u v", "v u", (1, 0, None)),
        ((70, 50, 9), "u v band", "band v u", (1, 0, 2)),
        ((50, 70, 3), "y x c", "c y x", (0, 1, 2)),
    ],
)
def test_roles(shape, names, dims, expected):
    axes = infer_axes(shape, split(names), split(dims))
    assert (axes.y, axes.x, axes.c) == expected
    if names or dims:
        assert list(axes.names) == split(names or dims)


def test_missing_and_repeated_names_are_made_distinct():
    assert infer_axes((50, 70, 3), None, None).names == ("y", "x", "c")
    assert infer_axes((9, 50, 70), ["time", None, None], None).names == ("time", "y", "x")
    assert len(set(infer_axes((2, 2, 5, 7), None, ["t", "t", "y", "x"]).names)) == 4


@pytest.mark.parametrize(
    ("shape", "names", "dims"),
    [
        ((9, 50, 70), "", ""),
        ((2, 3, 50, 70), "", ""),
        ((2, 50, 70, 3), "band y x rgb", ""),
        ((50, 70), "time x", ""),
        ((50, 70, 3), "", "y x"),
        ((50, 70, 3), "", "y y c"),
        ((9, 50, 70), "p q r", "p q r"),
    ],
)
def test_doubt_names_the_key(shape, names, dims):
    with pytest.raises(InputError, match=r"input\.dims"):
        infer_axes(shape, split(names), split(dims))


@pytest.mark.parametrize("shape", [(), (5,), (0, 5), (5, 5, 0)])
def test_shapes_without_an_image(shape):
    with pytest.raises(InputError, match="shape"):
        infer_axes(shape, None, None)


@pytest.mark.parametrize(
    ("shape", "names", "labels", "declared", "expected"),
    [
        ((9, 9, 4), "", "", None, 3),
        ((4, 9, 9), "", "", None, 3),
        ((9, 9, 2), "", "", None, 1),
        ((2, 9, 9), "", "", None, None),
        ((9, 9, 3), "", "", None, None),
        ((4, 9, 9), "Band y x", "", None, None),
        ((4, 9, 9), "band y x", "R G B A", None, 3),
        ((9, 9, 4), "", "A R G B", None, 0),
        ((9, 9, 3), "", "red Alpha nir", None, 1),
        ((9, 9, 4), "", "r g b nir", None, None),
        ((9, 9, 3), "", "L a b", None, None),
        ((9, 9, 4), "", "R G B A", False, None),
        ((5, 9, 9), "band y x", "", True, 4),
    ],
)
def test_alpha(shape, names, labels, declared, expected):
    assert find_alpha(infer_axes(shape, split(names), None), split(labels), declared) == expected


def test_a_lone_channel_cannot_be_alpha():
    with pytest.raises(InputError, match=r"input\.alpha_channel"):
        find_alpha(infer_axes((9, 9), None, None), None, True)

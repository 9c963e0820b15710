import contextlib
import functools
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from bigenhance._config import validate
from bigenhance._config.load import load_pipeline
from bigenhance._config.parse import parse
from bigenhance._config.pipeline import Pipeline
from bigenhance._config.validate import build
from bigenhance._errors import InputError

TEXT = "# Dia\ninput:\n  variable: été\nsteps:\n  - ace: {alpha: 3}\n"
BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(15))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e-4", 1e-4),
        ("0100", 100),
        ("0x10", 16),
        ("-.5", -0.5),
        ("True", True),
        ("~", None),
        ("no", "no"),
        ("1_000", "1_000"),
        ("12:00:00", "12:00:00"),
        ("2024-01-01", "2024-01-01"),
        ("'5'", "5"),
        ("!!str 5", "5"),
        (r"'C:\new'", r"C:\new"),
        (r'"C:\\new"', r"C:\new"),
        (r'"\u00e9\ud83c\udf9e"', "é\U0001f39e"),
        ("9.41\u202fAM.png", "9.41\u202fAM.png"),
    ],
)
def test_scalars_follow_the_core_schema(text, value):
    found = parse(f"key: {text}", "test").plain()["key"]
    assert (found, type(found)) == (value, type(value))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_read_the_same(write, encoding, mark, newline):
    pipeline = load_pipeline(write((mark + TEXT.replace("\n", newline)).encode(encoding)))
    assert (pipeline.input.variable, pipeline.steps[0].alpha) == ("été", 3)


def test_a_comment_may_be_in_any_code_page(write):
    text = "# Zoë\nsteps: ['ace']  # été\n"
    assert load_pipeline(write(text.encode("cp1252"))).steps[0].name == "ace"
    with pytest.raises(InputError, match="0xE9"):
        load_pipeline(write("input: {path: 'a #é'}\nsteps: []".encode("cp1252")))


def test_a_legacy_code_page_is_not_guessed(write):
    with pytest.raises(InputError, match=r"restore.yaml:3: the byte 0xE9 .* Save it as UTF-8"):
        load_pipeline(write(TEXT.encode("cp1252")))


@pytest.mark.parametrize("suffix", ["png", "tiff", "jpeg"])
def test_an_image_is_not_a_pipeline(write, suffix):
    Image.new("RGB", (300, 300)).save(file := io.BytesIO(), suffix)
    with pytest.raises(InputError, match=r"is not text.* An image goes after -i"):
        load_pipeline(write(file.getvalue(), f"scan.{suffix}"))


def test_anchors_and_merge_keys():
    text = "a: &a {x: 1, y: 1}\nb: &b {y: 2, z: 2}\nc: {x: 3, <<: [*a, *b]}\nd: *a"
    values = parse(text, "test").plain()
    assert values["c"] == {"x": 3, "y": 1, "z": 2}
    assert values["d"] == {"x": 1, "y": 1}


def test_a_feature_films_shots_are_read(write):
    shot = "- frames: [{0}, {0}]  # scene {0}\n  set: {{ace: {{alpha: {1}, strength: 0.5}}}}\n"
    text = "steps: [ace]\nshots:\n" + "".join(shot.format(n, 1 + n / 100) for n in range(1500))
    pipeline = load_pipeline(write(text))
    assert [shot.set["ace"]["alpha"] for shot in pipeline.shots] == [
        1 + n / 100 for n in range(1500)
    ]
    assert load_pipeline(pipeline.model_dump(mode="json")) == pipeline  # as a replay does


def test_a_tag_runs_nothing(write, tmp_path):
    with pytest.raises(InputError, match=r":1: the tag '!!python/object/apply:os.mkdir' is not"):
        load_pipeline(write("steps: !!python/object/apply:os.mkdir [made]"))
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("steps: []\n" + "#" * 2_000_000, " is over 2,000 kB"),
        # With no line, since these are counted and not parsed.
        ("steps:\n" + "- ace\n" * 200_000, ": there are over 200,000 values"),
        ('{"steps":[' + '{"a":1},' * 100_000, ": there are over 200,000 values"),
        ("[" * 50 + "]" * 50, ":1: values are nested over 20 deep"),
        (f"a: &a {'[' * 15}{']' * 15}\nb: {'[' * 15}*a{']' * 15}", ":2: values are nested"),
        (BOMB, ":6: there are over 200,000 values"),
        ("steps: &a [*a]", ":1: '*a' is inside its own anchor"),
        ("steps: *a", ":1: '*a' has no anchor"),
        ("steps: []\n<<: 5", ":2: '<<' merges keys"),
        ("steps: []\n[a]: 5", ":2: a key must be a plain name"),
        ("steps: []\n\nsteps: []", ":3: 'steps' is given twice, here and on line 1"),
        ("# nothing\n", " is empty"),
        ("steps: []\n---\nsteps: []", ":2: a second document starts here"),
        ("steps:\n\t- ace", ":2: YAML does not allow a tab here. Use spaces"),
        ("steps:\n\xa0\xa0- ace", ":2: this line has a no-break"),
        ("input:\n  path: a.tif\xa0", r":2: 'a.tif\xa0' has a no-break space"),
        ("input:\n  path: \u201ca.tif\u201d", ":2: \u201ca.tif\u201d has curly quotes"),
        ('input:\n  path: "C:\\Users\\a.tif"', ":2: a backslash between double quotes"),
        ('input:\n  path: "C:\\new\\take.tif"', ":2: a backslash between double quotes"),
        ("output:\n  tile:64\n  dtype: uint8", ":2: a colon needs a space after it"),
        ("```yaml\nsteps: []\n```", ":1: this line is a Markdown fence"),
        ("steps:\n-ace", ":2: a list item starts with a plain '-' and a space"),
        ("input:\n  path: 'a\nsteps: []", ':2: "path: \'a" is not valid YAML. Close the quote'),
        ("steps: [ace\noutput: {}", ":1: 'steps: [ace' is not valid YAML. Check that each bracket"),
        ("steps:\n  - ace\n - ace", ":3: '- ace' is not valid YAML. Check the indentation"),
        ("steps: []\n\x1a", ":2: YAML does not allow the control character U+001A"),
        ("%YAML 1.9\n---\nsteps: []", ":1: this is not YAML 1.2"),
    ],
    ids=lambda text: text[:24],
)
def test_faults_of_syntax(write, text, message):
    with pytest.raises(InputError) as caught:
        load_pipeline(write(text))
    assert str(caught.value).startswith(f"restore.yaml{message}")


PIECES = ["steps", "input", "ace", "alpha", "range", "path", "5", ": ", "- ", "\n", "  ", "&a "]
PIECES += ["*a", "<<", "? ", "---", *"[]{},\"'\\!%|#\t"]


@pytest.fixture
def schemas_made_once(monkeypatch):
    monkeypatch.setattr(validate, "schema_of", functools.cache(validate.schema_of))


@pytest.mark.usefixtures("schemas_made_once")
@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=14).map("".join))
def test_any_text_loads_or_gets_a_message(text):
    with contextlib.suppress(InputError):
        if root := parse(text, "test"):
            build(Pipeline, root)

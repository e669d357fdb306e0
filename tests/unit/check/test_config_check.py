import re
from pathlib import Path

import pytest

from capbit.check.files import check_file
from capbit_common.errors import ConfigError

DOCS = Path(__file__).parents[3] / "docs" / "configuration.md"


@pytest.fixture
def check(tmp_path):
    def check(text, suffix="toml"):
        (path := tmp_path / f"file.{suffix}").write_text(text, encoding="utf-8")
        return check_file(path)

    return check


def test_the_examples_in_the_docs_are_sound_and_told_apart(check):
    examples = re.findall(r"(?s)```(toml|csv)\n(.*?)```", DOCS.read_text(encoding="utf-8"))
    assert [" ".join(check(text, suffix).split()[:4]) for suffix, text in examples] == [
        "The control unit's file,",
        "The file of agent",
        "A scenario for site",
        "A fleet of 2",
    ]


def test_a_connection_is_described_without_its_password(check):
    description = check('broker = "mqtt://me:secret@hub"')
    assert description == 'A connection file, for site "city" at mqtt://hub:1883.'


@pytest.mark.parametrize(
    ("text", "suffix", "message"),
    [
        ('cost = "sqrt(x)"', "toml", "cost: .*convex"),
        ('utility = "x^2"', "toml", "utility: .*concave"),
        ('[[triggers]]\ntopic = "a"\ncost = "log(x)"', "toml", "triggers #1: cost"),
        ("[resource.a]\ncapacity = 1", "toml", 'did you mean "resources"'),
        ("# nothing", "toml", "sets nothing"),
        ("name,cost\na,sqrt(x)", "csv", "line 2: cost: .*convex"),
    ],
)
def test_mistakes_show_without_a_site(check, text, suffix, message):
    with pytest.raises(ConfigError, match=message):
        check(text, suffix)


@pytest.mark.parametrize(
    "text",
    [
        'cost = "(x - 2)^2"\nmin = { x = 2 }',
        'cost = "-log(0.5 - x)"',
        'cost = "-log(5 - x)"\nmax = { x = "900 MB" }',
    ],
)
def test_a_formula_that_suits_some_site_passes(check, text):
    assert "agent" in check(text)

from pathlib import Path

from capbit.wire_schema import schema_text


def test_the_published_schema_is_that_of_the_messages():
    published = Path(__file__).parents[2] / "docs" / "protocol.schema.json"
    assert published.read_text(encoding="utf-8") == schema_text(), "run `make schema`"

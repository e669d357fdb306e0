import pytest

from capbit.scenario.fleet_csv import read_fleet

CLEAN = "name,cost,weight,min_storage\ngate,2.5*storage^2,,1.5 GB\nyard,,1.125,\n"
FLEET = [
    {"name": "gate", "cost": "2.5*storage^2", "min": {"storage": "1.5 GB"}},
    {"name": "yard", "weight": "1.125"},
]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(text, resources=("storage",)):
        (path := tmp_path / "fleet.csv").write_text(text, encoding="utf-8")
        problems = []
        rows = [row.entries for row in read_fleet(path, resources, problems)]
        return "\n".join(problems) or rows

    return read


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        SEMICOLONS,
        "sep=;\n" + SEMICOLONS,
        "Cameras, by name;;;\n;;;\n" + SEMICOLONS + ";;;\n",
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",,\n"),
        "".join(f",{line}\n" for line in CLEAN.splitlines()),
        CLEAN + "# spare,,1,\n",
        CLEAN.replace("name,", "NAME,").replace("min_storage", "Storage Min"),
        CLEAN.replace("min_storage", "min.storage"),
        CLEAN.replace("min_storage", "min"),
        CLEAN.replace(" GB", "").replace("min_storage", "min storage (GB)"),
        CLEAN.replace("min_storage", "min_storage,Notes").replace("GB", "GB,by the road"),
    ],
)
def test_a_fleet_reads_the_same_however_it_was_saved(read, text):
    assert read(text) == FLEET


def test_a_cell_can_hold_a_ladder(read):
    (row,) = read("name;step\na;0,5 GB | 2 GB\n")
    assert row["step"] == {"storage": ["0.5 GB", "2 GB"]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,wieght\na,1", 'line 1: wieght: unknown column; did you mean "weight"?'),
        ("name,min_storge\na,1", 'did you mean "storage"?'),
        ("name,weight,Weight\na,1,2", "twice"),
        ("weight\n1", 'no row has a "name" column'),
        ("name,weight\n", "no agent follows"),
        ("name,weight\n\na,1,5", "line 3: column 3"),
        ("name,weight,min\na,1,\nb,1,5,", "line 3: this row has more cells"),
        ("name;weight\na;1,250", 'line 2: weight: "1,250" is ambiguous'),
        ("name;weight\na;2,5\nb;1.250", "write 1250 or 1,25"),
        ("name;weight\na;2,5\nb;1,000", "write 1000 or 1"),
        ("name,weight\na,1\nTotal,1", 'line 3: name: "Total" looks like a sum'),
    ],
)
def test_mistakes_come_with_their_lines(read, text, message):
    assert message in read(text)


def test_a_plain_min_needs_a_site_with_one_resource(read):
    assert 'write "min_a"' in read("name,min\nx,1", resources=("a", "b"))


def test_excels_windows_code_page_does_no_harm_in_the_notes(tmp_path):
    (path := tmp_path / "fleet.csv").write_bytes("name,notes\ngate,près du café\n".encode("cp1252"))
    problems = []
    assert [row.entries for row in read_fleet(path, ["storage"], problems)] == [{"name": "gate"}]
    assert problems == []


def test_a_header_in_capitals_is_read_or_cited_by_its_own_line(read):
    outcome = read("NAME,MIN STORAGE (MBPS)\ngate,2\n")
    assert outcome == [{"name": "gate", "min": {"storage": "2 Mbps"}}] or "line 1" in outcome


def test_a_fleet_can_have_on_off_devices(read):
    (row,) = read("name,off_below_storage,dwell\na,2 GB,5 min\n")
    assert (row["off_below"], row["dwell"]) == ({"storage": "2 GB"}, "5 min")

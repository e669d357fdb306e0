"""Sixty processes starve any test that runs beside them, so this one runs alone."""

from tests.support.courses import assert_same_course, result_of


def test_the_papers_cameras_take_the_same_course_over_mosquitto_as_in_the_simulator():
    demo = result_of("demo", "--rounds", 150)
    assert_same_course(demo, result_of("simulate", "--rounds", 150))
    assert demo["counted"] == 60
    assert all(r["peak_granted"] <= r["capacity"] for r in demo["resources"].values())

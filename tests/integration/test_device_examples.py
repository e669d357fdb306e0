from pytest import approx

from tests.support.examples import run_example


def test_motion_moves_the_uplink_to_the_camera_that_sees_it():
    expected = ([2, 4, 8], [8, 2, 4], [2, 4, 8], [0.5] * 3)
    assert run_example("cameras") == [approx(rates, rel=0.04) for rates in expected]


def test_chargers_split_what_the_house_leaves_in_whole_amperes():
    assert run_example("chargers") == [[11] * 3, [8] * 3, [6] * 3, [10] * 3]

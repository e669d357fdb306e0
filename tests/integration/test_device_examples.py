from pytest import approx

from tests.support.examples import run_example


def test_motion_persons_and_alerts_move_the_uplink_to_the_camera_that_sees_them():
    quiet, busy = [2, 4, 8], ([8, 2, 4], [10, 4 / 3, 8 / 3], [12, 2 / 3, 4 / 3])
    expected = (quiet, *busy, quiet, [0.5] * 3)
    assert run_example("cameras") == [approx(rates, rel=0.04) for rates in expected]


def test_chargers_split_what_the_house_leaves_in_whole_amperes():
    assert run_example("chargers") == [[11] * 3, [8] * 3, [6] * 3, [10] * 3, [0] * 3]


def test_a_house_keeps_to_each_phase_and_to_the_garages_fuse():
    assert run_example("house") == [[13, 19, 6, 6], [8, 24, 6, 6]]


def test_wired_cameras_take_what_a_radio_bridge_cannot_carry():
    expected = ([2.5] * 4 + [15] * 2, [1] * 4 + [18] * 2)
    assert run_example("bridge") == [approx(rates, rel=0.03) for rates in expected]

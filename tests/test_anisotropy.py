import numpy as np
import pytest

from stopewatch import anisotropy

AXIS = np.array([2.0, -1.0, 2.0]) / 3


def test_the_factor_is_that_of_an_ellipse_about_the_axis():
    chords = np.random.default_rng(0).standard_normal((50, 3))
    cosine = chords @ AXIS / np.linalg.norm(chords, axis=1)
    exact = np.sqrt(cosine**2 + (1 - cosine**2) / 1.2**2)
    found = anisotropy.factor(chords, anisotropy.about_axis(AXIS, 1.2))
    assert found / exact == pytest.approx(found[0] / exact[0], rel=1e-12)


def test_thomsens_parameters_give_the_speeds_across_and_along_the_axis():
    numbers, across = anisotropy.from_thomsen(AXIS, 0.1, 0.1, 0.05), np.array([1.0, 2.0, 0.0])
    ratios = anisotropy.factor(AXIS, numbers) / anisotropy.factor(across, numbers)
    assert ratios**2 == pytest.approx([1.2, 1.1])


def test_numbers_are_told_as_a_strength_and_an_axis_whose_spreads_follow_theirs():
    sure, unsure = (
        anisotropy.describe(anisotropy.about_axis(-AXIS, 1.1), std**2 * np.eye(5)) for std in (0.001, 0.004)
    )
    assert sure.strength == pytest.approx(0.1 / 1.05) and sure.slow_axis == pytest.approx(AXIS)
    assert unsure.axis_std_degrees == pytest.approx(4 * sure.axis_std_degrees, rel=0.1)

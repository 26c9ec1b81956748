import warnings

import pytest

import codesign
from tests.exports.helpers import HEATED_ROD
from tests.helpers import brief


@pytest.fixture(scope="session")
def heated_rod(tmp_path_factory):
    """A finished run with sensors, a Kalman filter, a set point and limits. Tests must not change it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", codesign.CodesignWarning)
        return codesign.fit(brief(10, HEATED_ROD, default_root_dir=str(tmp_path_factory.mktemp("heated_rod"))))

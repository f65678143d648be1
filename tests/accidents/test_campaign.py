"""Only a deletion deletes, whatever happens to the files. tests/support/campaign.py has the rules.

ACCIDENT_SEEDS=500 runs more seeds. A failure prints the history of its seed.
"""

import os

import pytest

from tests.support import campaign

pytestmark = pytest.mark.long


@pytest.mark.parametrize("seed", range(int(os.environ.get("ACCIDENT_SEEDS", 16))))
def test_no_accident_followed_by_the_nightly_jobs_destroys_mail(seed, tmp_path):
    try:
        campaign.run(seed, tmp_path)
    except campaign.BrokenRuleError as error:
        pytest.fail(str(error), pytrace=False)

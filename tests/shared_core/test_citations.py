import pytest

from shared_core.framework import citations
from shared_core.framework.citations import cited_in, in_short

PAPERS = [text for name, text in vars(citations).items() if name.isupper() and name[0] != "_"]


@pytest.mark.parametrize("paper", PAPERS, ids=in_short)
def test_naming_a_paper_cites_it_and_no_other(paper):
    assert cited_in(f"A test ({in_short(paper)}) was run.") == [paper]


def test_a_shared_author_does_not_cite_the_other_paper():
    text = "Chen, Xiao and Staicu (2019), and Staicu, Li, Crainiceanu and Ruppert (2012)."
    assert cited_in(text) == [citations.CHEN_XIAO_STAICU, citations.STAICU]

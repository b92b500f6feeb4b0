import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jobs.triage.graph.evidence import read_evidence
from jobs.triage.graph.grounding import place_exists
from jobs.triage.graph.paths import resolve_path
from jobs.triage.graph.ranking.model import rank_files
from tests.support.fixtures_code import CRASH


@pytest.mark.parametrize(
    ("title", "body", "place", "reason"),
    [
        (*CRASH.values(), ("shop/cart.py", "Cart.average_price", 11), "innermost frame"),
        (
            "Cannot pay",
            "ValueError: Coupon XMAS has expired and cannot be redeemed",
            ("shop/discounts.py", "apply_discount", 3),
            "some of the words",
        ),
        (
            "renderInvoiceFooter shows nothing",
            "",
            ("web/invoice.js", "renderInvoiceFooter", 1),
            "which the issue names",
        ),
        (
            "Odd result",
            "See https://example.com/acme/shop/blob/main/shop/shipping.py#L2",
            ("shop/shipping.py", "estimate_delivery_date", 2),
            "links to this file",
        ),
        (
            "The estimated delivery dates ignore weekends",
            "",
            ("shop/shipping.py", "estimate_delivery_date", 1),
            "each word of `estimate_delivery_date`",
        ),
        (
            "Delivery ignores weekends",
            "",
            ("shop/shipping.py", "estimate_delivery_date", 1),
            "wording only: no name, path or message",
        ),
    ],
)
def test_each_kind_of_evidence_leads_to_its_line(shop_code, title, body, place, reason):
    first = rank_files(read_evidence(title, body), shop_code)[0]
    assert (first["path"], first["symbol"], first["line"]) == place
    assert reason in first["reason"]


def test_a_frame_from_another_version_is_moved_to_its_function(shop_code):
    trace = 'File "/srv/shop/cart.py", line 480, in total'
    first = rank_files(read_evidence("Crash", trace), shop_code)[0]
    assert (first["symbol"], first["line"]) == ("Cart.total", 13)


def test_one_word_in_common_gives_little_confidence_however_long_the_issue(shop_code):
    evidence = read_evidence(
        "Our office parcel locker jams", "Mondays mostly, near door seven, upstairs"
    )
    first = rank_files(evidence, shop_code)[0]
    assert first["path"] == "shop/shipping.py"
    assert first["chance"] < 0.2


def test_another_librarys_file_of_the_same_name_is_not_ours(shop_code):
    assert resolve_path("/site-packages/oscar/cart.py", shop_code) == []
    assert resolve_path("/site-packages/shop/cart.py", shop_code) == ["shop/cart.py"]


PIECES = st.sampled_from(
    ["cart", "shop/cart.py:0", "Cart.total", "\n", '"', "```", " AND ", "(", "\\", "Error: ", "\0"]
)


@settings(max_examples=60)
@given(st.text(max_size=30), st.lists(PIECES | st.text(max_size=8), max_size=20))
def test_any_issue_gives_real_places_whose_chances_add_up_to_at_most_one(shop_code, title, pieces):
    findings = rank_files(read_evidence(title, "".join(pieces)), shop_code)
    assert all(place_exists(shop_code, found["path"], found["line"]) for found in findings)
    assert sum(found["chance"] for found in findings) <= 1.001

"""A small code base to triage against."""

import pytest

SHOP = {
    "shop/__init__.py": "",
    "shop/cart.py": '''\
from shop.discounts import apply_discount


class Cart:
    """The items that a customer means to buy."""

    def __init__(self):
        self.items = []

    def average_price(self):
        return sum(item.price for item in self.items) / len(self.items)

    def total(self, coupon):
        return apply_discount(sum(item.price for item in self.items), coupon)
''',
    "shop/discounts.py": """\
def apply_discount(amount, coupon):
    if coupon.expired:
        raise ValueError(f"Coupon {coupon.code} has expired and cannot be redeemed")
    return amount * (1 - coupon.rate)
""",
    "shop/shipping.py": """\
def estimate_delivery_date(parcel, carrier):
    return parcel.sent_on + carrier.transit_days
""",
    "web/invoice.js": "export function renderInvoiceFooter(invoice) {\n  return invoice.vat;\n}\n",
    "tests/test_cart.py": "def test_average_price_of_cart():\n    assert Cart().average_price()\n",
    "README.md": "A shop with a cart, discounts and shipping.\n",
}

CRASH = {
    "title": "Empty cart crashes the summary page",
    "body": """\
Traceback (most recent call last):
  File "/srv/app/shop/cart.py", line 11, in average_price
    return sum(item.price for item in self.items) / len(self.items)
ZeroDivisionError: division by zero
""",
}

# What a model might say of CRASH, by the name of the answer that it is asked for.
MODEL_ANSWERS = {
    "Hypothesis": {
        "kind": "bug",
        "severity": "HIGH",
        "severity_reason": "It crashes.",
        "hypothesis": "Division by the number of items.",
    },
    "Located": {
        "places": [{"path": "shop/cart.py", "line": 11, "reason": "Divides by len(items)."}],
        "explanation": "An empty cart has no items to divide by.",
    },
    "Verdict": {"confidence": 0.9},
    "Draft": {
        "root_cause": "shop/cart.py:11 divides by zero.",
        "draft_comment": "Thanks.",
        "ticket_draft": "Guard the empty cart.",
    },
}


def write_tree(root, files):
    for path, content in files.items():
        file = root / path
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
    return root


@pytest.fixture
def shop_folder(tmp_path):
    return write_tree(tmp_path / "shop-source", SHOP)


@pytest.fixture(scope="session")
def shop_code(tmp_path_factory):
    """The shop's index, with no database behind it."""
    from jobs.triage.code.index.build import build_index
    from jobs.triage.code.index.reader import IndexedCode

    folder = tmp_path_factory.mktemp("shop")
    build_index(write_tree(folder / "source", SHOP), folder / "index")
    return IndexedCode(folder / "index", commit="c0ffee")


@pytest.fixture
def shop_repository(db, shop_folder):
    """The shop, registered as `shop`."""
    from jobs.triage.code.services import add_repository

    return add_repository(name="shop", source=str(shop_folder))

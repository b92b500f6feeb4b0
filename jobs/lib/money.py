"""Money is `Decimal`. Calls keep their exact cost; totals are shown to a millionth of a dollar."""

from decimal import ROUND_HALF_UP, Decimal

MICRODOLLAR = Decimal("0.000001")
# The most that the NUMERIC(10,6) columns hold.
MAX_USD = Decimal("9999.999999")


def round_usd(amount: Decimal) -> Decimal:
    return amount.quantize(MICRODOLLAR, ROUND_HALF_UP)


def format_usd(amount: Decimal | float) -> str:
    """`$0.20`, `$0.0075`, `$0.000123`: cents always, and more places only where needed."""
    dollars, _, fraction = f"{round_usd(Decimal(str(amount))):,f}".partition(".")
    return f"${dollars}.{fraction.rstrip('0').ljust(2, '0')}"


def to_nanodollars(amount: Decimal) -> int:
    """Whole numbers add up faster than decimals, and as exactly."""
    return round(amount.scaleb(9))


def from_nanodollars(amount: int) -> Decimal:
    return Decimal(amount).scaleb(-9)

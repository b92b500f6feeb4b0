from decimal import Decimal

from django.conf import settings
from django.core.exceptions import ValidationError
from django.core.validators import MinValueValidator
from django.db import models


class SpendingLimit(models.Model):
    """What one user's jobs may cost, each."""

    user = models.OneToOneField(
        settings.AUTH_USER_MODEL, models.CASCADE, primary_key=True, related_name="spending_limit"
    )
    default_usd = models.DecimalField(
        "default budget (USD)",
        max_digits=10,
        decimal_places=6,
        null=True,
        blank=True,
        validators=[MinValueValidator(Decimal(0))],
        help_text="For a job that names none. Leave empty for the site's default.",
    )
    ceiling_usd = models.DecimalField(
        "ceiling (USD)",
        max_digits=10,
        decimal_places=6,
        null=True,
        blank=True,
        validators=[MinValueValidator(Decimal(0))],
        help_text="The most that a job may ask for. Leave empty for no ceiling.",
    )

    def __str__(self) -> str:
        return f"Spending limit of {self.user}"

    def clean(self) -> None:
        if self.ceiling_usd is not None and (self.default_usd or 0) > self.ceiling_usd:
            raise ValidationError({"default_usd": "The default cannot be above the ceiling."})

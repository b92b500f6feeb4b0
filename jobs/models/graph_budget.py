from decimal import Decimal

from django.core.validators import MinValueValidator
from django.db import models


class GraphBudget(models.Model):
    """The budget of a graph's jobs, in place of AGENTOPS_MAX_COST_USD."""

    graph = models.CharField(max_length=100, unique=True)
    default_usd = models.DecimalField(
        "default budget (USD)",
        max_digits=10,
        decimal_places=6,
        validators=[MinValueValidator(Decimal(0))],
        help_text="For each new job that names no budget, and whose owner has no default.",
    )
    changed_at = models.DateTimeField(auto_now=True)

    class Meta:
        ordering = ("graph",)

    def __str__(self) -> str:
        return f"Budget of {self.graph}"

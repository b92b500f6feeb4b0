from django.contrib import admin

from jobs.console.access import ReadOnlyAdmin
from jobs.costs.models import OutsideSpend
from jobs.lib.money import format_usd


@admin.register(OutsideSpend)
class OutsideSpendAdmin(ReadOnlyAdmin):
    list_display = ("day", "source", "model", "calls", "unpriced_calls", "tokens", "cost")
    list_display_links = None
    # With several sorted columns, their controls would cover the headings.
    ordering = ("-day",)
    search_fields = ("source", "model")

    @admin.display(ordering="cost_usd")
    def cost(self, row: OutsideSpend) -> str:
        return ("about " if row.unpriced_calls else "") + format_usd(row.cost_usd)

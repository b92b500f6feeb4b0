"""The console's pages about jobs, their questions, their threads and their caps."""

from django.contrib import admin

from jobs.admin import caps, graph_budgets, job, outside_spend, questions, threads  # noqa: F401
from jobs.console.export import export_csv

admin.site.enable_nav_sidebar = False  # templates/admin/base_site.html has its own
admin.site.empty_value_display = "–"
admin.site.add_action(export_csv)

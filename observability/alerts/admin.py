from django.contrib import admin

from observability.alerts.models import Alert, Rule

admin.site.register(Rule)
admin.site.register(Alert)

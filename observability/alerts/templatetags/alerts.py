from django import template

from observability.alerts.models import FIRING, Alert

register = template.Library()


@register.simple_tag
def firing_alert_count() -> int:
    return Alert.objects.filter(FIRING).count()

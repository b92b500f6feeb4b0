"""How the console shows values: `{% load console %}`."""

import json
from typing import Any

from django import template

from jobs.money import format_usd

register = template.Library()
register.filter("usd", format_usd)


@register.filter
def pretty_json(value: Any) -> str:
    return json.dumps(value, indent=2, ensure_ascii=False)

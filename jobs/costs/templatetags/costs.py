from django import template

from jobs.costs.outside_spend import recent_outside_spend
from jobs.costs.standings import recent_refusal_figures
from jobs.costs.unpriced import unpriced_models

register = template.Library()
register.simple_tag(unpriced_models)
register.simple_tag(recent_refusal_figures)
register.simple_tag(recent_outside_spend)

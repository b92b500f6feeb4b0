from django.contrib import admin

from jobs.costs.models import ModelPrice


@admin.register(ModelPrice)
class ModelPriceAdmin(admin.ModelAdmin[ModelPrice]):
    list_display = ("model", "input", "output", "cache_read", "cache_write")
    search_fields = ("model",)

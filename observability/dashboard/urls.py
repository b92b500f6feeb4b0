"""These come before the admin's own routes, so the dashboard takes the place of its index."""

from django.contrib import admin
from django.urls import path

from observability.dashboard import views

urlpatterns = [
    path("admin/", admin.site.admin_view(views.dashboard)),
    path(
        "admin/spans/<uuid:job_id>/<uuid:span_id>/",
        admin.site.admin_view(views.span_detail),
        name="console-span",
    ),
]

from django.conf import settings
from django.contrib import admin
from django.urls import include, path
from django.views.generic import RedirectView

urlpatterns = [
    path("", RedirectView.as_view(pattern_name="admin:index")),
    *(path("", include(module)) for module in settings.AGENTOPS_URL_MODULES),
    path("admin/", admin.site.urls),
]

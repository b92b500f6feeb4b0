from django.urls import path

from observability.langsmith.webhook import AlertView

urlpatterns = [path("internal/langsmith-alert", AlertView.as_view(), name="langsmith-alert")]

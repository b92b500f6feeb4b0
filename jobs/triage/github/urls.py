from django.urls import path

from jobs.triage.github.webhook import WebhookView

urlpatterns = [path("webhooks/github", WebhookView.as_view(), name="github-webhook")]

from django.urls import path

from evals.views import QualityView

urlpatterns = [path("metrics/quality", QualityView.as_view(), name="quality")]

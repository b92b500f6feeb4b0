from django.urls import path

from jobs.api import views
from jobs.api.app_users import EraseAppUserView
from jobs.api.events import EventsView
from jobs.services.control import cancel_job, pause_job

_pause = views.ControlView.as_view(service=pause_job)
_cancel = views.ControlView.as_view(service=cancel_job)

urlpatterns = [
    path("jobs", views.JobListView.as_view(), name="job-list"),
    path("jobs/<uuid:job_id>", views.JobView.as_view(), name="job"),
    path("jobs/<uuid:job_id>/answer", views.AnswerView.as_view(), name="job-answer"),
    path("jobs/<uuid:job_id>/replay", views.ReplayView.as_view(), name="job-replay"),
    path("jobs/<uuid:job_id>/resume", views.ResumeView.as_view(), name="job-resume"),
    path("jobs/<uuid:job_id>/continue", views.ContinueView.as_view(), name="job-continue"),
    path("jobs/<uuid:job_id>/history", views.HistoryView.as_view(), name="job-history"),
    path("jobs/<uuid:job_id>/events", EventsView.as_view(), name="job-events"),
    path("jobs/<uuid:job_id>/checkpoints", views.CheckpointsView.as_view(), name="job-checkpoints"),
    path("jobs/<uuid:job_id>/pause", _pause, name="job-pause"),
    path("jobs/<uuid:job_id>/cancel", _cancel, name="job-cancel"),
    path("app-users/erase", EraseAppUserView.as_view(), name="app-user-erase"),
]

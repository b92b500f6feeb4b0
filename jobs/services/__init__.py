"""Everything that changes a job. The API, the admin, the commands and the worker all call these."""

from jobs.services.control import cancel_job, pause_job, resume_job
from jobs.services.questions import answer_question
from jobs.services.submission import replay_job, submit_job

__all__ = ["answer_question", "cancel_job", "pause_job", "replay_job", "resume_job", "submit_job"]

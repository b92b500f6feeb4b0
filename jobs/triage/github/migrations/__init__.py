"""A released migration is never edited, and `0001_initial` imports the models by an older path."""

import sys

import jobs.triage
from jobs.triage.github import models

sys.modules["jobs.repositories.github.models"] = models
vars(jobs)["repositories"] = jobs.triage

from jobs.signals import IsolatedSignal

# job, tag. Sent in the transaction in which a rule tags a job, such as with `slow`.
job_tagged = IsolatedSignal()

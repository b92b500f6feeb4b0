from django.apps import AppConfig


class ReviewConfig(AppConfig):
    name = "jobs.review"

    def ready(self) -> None:
        from jobs.review.holding import let_go_of_cancelled, screen_draft
        from jobs.review.intake import review_if_doubtful, take_over_item
        from jobs.review.rules import follow_agent_name, has_rule, reserved_tools, review_by_rule
        from jobs.review.search import connect_search
        from jobs.review.verdicts import follow_draft
        from jobs.services.agents import agent_renamed
        from jobs.services.holds import draft_finished, draft_moved
        from jobs.signals import job_screening, reserving_approvals
        from jobs.storage.leases import READ_WITH_CLAIM, READ_WITH_RELEASE

        # Separate receivers, so that a failure of one does not undo another's flag.
        job_screening.connect(take_over_item)
        job_screening.connect(review_if_doubtful)
        job_screening.connect(review_by_rule)
        job_screening.connect(let_go_of_cancelled)
        READ_WITH_CLAIM["has_holding_rule"] = lambda: has_rule(hold=True)
        READ_WITH_RELEASE["has_rule"] = has_rule
        draft_finished.connect(screen_draft)
        draft_moved.connect(follow_draft)
        reserving_approvals.connect(reserved_tools)
        agent_renamed.connect(follow_agent_name)
        connect_search()

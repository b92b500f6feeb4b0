from argparse import ArgumentParser
from typing import Any

from django.core.management.base import BaseCommand
from django.db.models import Count

from jobs.lib.arguments import whole_number
from jobs.services import store_items
from jobs.storage.namespaces import split

MOST_LISTED = 50


class Command(BaseCommand):
    help = (
        "Lists the store items that belong to no app user since an upgrade, and assigns or shares "
        "them. It never replaces an item that has been written since."
    )

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("labels", nargs="*", help="only the items under this namespace")
        choice = parser.add_mutually_exclusive_group()
        choice.add_argument("--to", metavar="IDENTITY", help="give them to this app user")
        choice.add_argument(
            "--by-label",
            type=whole_number(1, 100),
            metavar="N",
            help="give each to the identity that is the Nth label of its namespace",
        )
        choice.add_argument(
            "--share", action="store_true", help="share those under the manifest's store.shared"
        )

    def handle(self, *, labels: list[str], to: str | None, **options: Any) -> None:
        items = store_items.unassigned_items(labels)
        if to is not None:
            self.stdout.write(f"Assigned: {store_items.assign_items(items, app_user=to):,}")
        elif position := options["by_label"]:
            count = store_items.assign_items_by_label(items, position=position)
            self.stdout.write(f"Assigned: {count:,}")
        elif options["share"]:
            self.stdout.write(f"Shared: {store_items.share_items(items):,}")
        self.stdout.write(f"Without an owner: {items.count():,}")
        counts = items.values_list("namespace").annotate(count=Count("pk"))
        for namespace, count in counts.order_by("-count", "namespace")[:MOST_LISTED]:
            self.stdout.write(f"{count:>9,}  {list(split(namespace))}")

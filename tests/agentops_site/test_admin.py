import re
from decimal import Decimal

import pytest
from django.contrib.auth.models import User
from django.urls import reverse

from agentops_site.access.models import ApiToken
from agentops_site.access.roles import Role, ensure_user, role_of
from agentops_site.access.tokens import digest_of, issue_token
from agentops_site.serving.first_start import create_first_admin
from jobs.models import SpendingLimit
from tests.support.factories import JobFactory

pytestmark = pytest.mark.django_db

ADMINS_PAGES = [
    "/admin/django_rq/dashboard/",
    "/admin/django_rq/dashboard/stats.json",
    "/admin/django_rq/dashboard/queues/0/",
    "/admin/django_rq/dashboard/queues/0/empty/",
    "/admin/access/apitoken/",
    "/admin/access/apitoken/add/",
    "/admin/auth/user/",
    "/admin/auth/user/add/",
]


def edit_user(client, user, **fields):
    url = reverse("admin:auth_user_change", args=[user.pk])
    (inline,) = client.get(url).context["inline_admin_formsets"]
    prefix = inline.formset.prefix
    limit = {f"{prefix}-0-{name}": value for name, value in fields.pop("limit", {}).items()}
    form = {"username": user.username, "is_active": "on", **fields, **limit}
    return client.post(url, form | {f"{prefix}-TOTAL_FORMS": 1, f"{prefix}-INITIAL_FORMS": 0})


@pytest.mark.parametrize("page", ["queues/0/", "queues/0/failed/", "workers/0/"])
def test_the_queues_pages_have_no_script_that_the_policy_would_refuse(admin_client, page):
    html = admin_client.get(f"/admin/django_rq/dashboard/{page}").text

    assert "actions.js" in html and not re.findall(r"<script(?![^>]* src=)[^>]*>", html)


@pytest.mark.parametrize(
    ("role", "status"), [(Role.ADMIN, 200), (Role.REVIEWER, 403), (Role.MEMBER, 302)]
)
def test_queues_tokens_and_users_are_for_admins_only(client, role, status):
    client.force_login(ensure_user(username="ada", role=role))

    statuses = {page: client.get(page).status_code for page in ADMINS_PAGES}

    assert statuses == dict.fromkeys(ADMINS_PAGES, status)


def test_admin_picks_a_role_and_a_spending_limit(admin_client):
    user = ensure_user(username="ada")

    edit_user(admin_client, user, role="reviewer", limit={"default_usd": "1", "ceiling_usd": "5"})

    user = User.objects.get(username="ada")
    assert role_of(user) == Role.REVIEWER
    assert user.has_perm("jobs.review_job")
    assert SpendingLimit.objects.get(user=user).ceiling_usd == Decimal(5)


def test_last_admin_cannot_step_down(admin_client, admin_user):
    refused = edit_user(admin_client, admin_user, role="member")
    ensure_user(username="heir", role=Role.ADMIN)
    accepted = edit_user(admin_client, admin_user, role="member")

    assert "only admin" in refused.text
    assert accepted.status_code == 302


def test_admin_cannot_delete_their_own_account(admin_client, admin_user):
    form = {"action": "delete_selected", "_selected_action": admin_user.pk, "post": "yes"}

    assert admin_client.post("/admin/auth/user/", form).status_code == 403
    assert User.objects.exists()


def test_new_token_is_shown_once(admin_client, admin_user):
    page = admin_client.post("/admin/access/apitoken/add/", {"user": admin_user.pk, "name": "CI"})

    secret = re.search(r"aops_\w{64}", page.text)[0]
    token = ApiToken.objects.get(digest=digest_of(secret), name="CI")
    assert "no-store" in page["Cache-Control"]
    for later in ("/admin/", f"/admin/access/apitoken/{token.pk}/change/"):
        assert secret not in admin_client.get(later).text


def test_reloading_a_new_token_makes_no_second_one(page_as, admin_user):
    page = page_as(admin_user)
    for count in (1, 2):
        page.goto(f"/admin/access/apitoken/add/?user={admin_user.pk}")
        page.get_by_role("button", name="Save", exact=True).click()
        secret = page.get_by_label("Token", exact=True).input_value()

        page.reload()

        assert "has already made the token" in page.content() and secret not in page.content()
        assert ApiToken.objects.count() == count


def test_a_deactivated_user_has_no_active_token_and_gets_none(admin_client):
    user = ensure_user(username="ada")
    token, _ = issue_token(user=user)
    edit_user(admin_client, user, role="member", is_active="")

    for path in ("", f"{token.pk}/change/"):
        page = admin_client.get(f"/admin/access/apitoken/{path}").text
        assert ">User deactivated<" in page and ">Active<" not in page
    refused = admin_client.post("/admin/access/apitoken/add/", {"user": user.pk})
    assert "ada is deactivated" in refused.text
    assert ApiToken.objects.count() == 1


@pytest.mark.parametrize("in_bulk", [False, True])
def test_only_a_user_without_work_is_deleted_and_others_get_a_hint(admin_client, in_bulk):
    def delete(user):
        form = {"action": "delete_selected", "_selected_action": user.pk, "post": "yes"}
        path = "" if in_bulk else f"{user.pk}/delete/"
        return admin_client.post(f"/admin/auth/user/{path}", form).text

    busy, idle = ensure_user(username="ada"), ensure_user(username="bob")
    JobFactory(owner=busy), issue_token(user=idle)

    page = delete(busy)
    delete(idle)

    assert "because they have jobs." in page and "Deactivate them instead" in page
    assert list(User.objects.filter(is_superuser=False)) == [busy]


def test_revoking_touches_only_the_chosen_tokens(admin_client, admin_user):
    chosen, kept = (issue_token(user=admin_user)[0] for _ in range(2))

    admin_client.post(
        "/admin/access/apitoken/", {"action": "revoke", "_selected_action": chosen.pk}
    )

    assert list(ApiToken.objects.filter(revoked_at=None)) == [kept]


def test_five_wrong_passwords_lock_that_name_at_that_address(client):
    right = create_first_admin().password

    def sign_in(password, address="127.0.0.1"):
        form = {"username": "admin", "password": password}
        return client.post("/admin/login/", form, REMOTE_ADDR=address)

    assert [sign_in("wrong").status_code for _ in range(5)] == [200, 200, 200, 200, 429]
    locked = sign_in(right)
    assert (locked.status_code, locked["Retry-After"]) == (429, "900")
    assert sign_in(right, address="127.0.0.2").status_code == 302


def test_first_start_never_promotes_a_member_called_admin():
    ensure_user(username="admin")

    assert create_first_admin().username == "admin2"
    assert role_of(User.objects.get(username="admin")) == Role.MEMBER
    assert create_first_admin() is None


def test_first_start_gives_a_password_to_an_admin_made_for_a_token():
    ensure_user(username="admin", role=Role.ADMIN)

    credentials = create_first_admin()

    assert User.objects.get().check_password(credentials.password)


def test_api_reference_needs_no_token_and_no_other_host(client):
    links = re.findall(r'(?:src|href)="([^"]+)"', client.get("/docs/").text)

    assert links
    assert all(link.startswith("/") and client.get(link).status_code == 200 for link in links)
    assert "bearer" in client.get("/schema").json()["components"]["securitySchemes"]

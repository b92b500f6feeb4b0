"""The token `app:ann` signs in the app's user ann."""

from langgraph_sdk import Auth

auth = Auth()


@auth.authenticate
async def authenticate(authorization: str | None):
    if not (authorization or "").startswith("Bearer app:"):
        raise Auth.exceptions.HTTPException(401, "Sign in first.")
    return {"identity": authorization.removeprefix("Bearer app:")}


@auth.on
async def own_rows(ctx, value):
    value.setdefault("metadata", {})["owner"] = ctx.user.identity
    return {"owner": ctx.user.identity}


@auth.on.store
async def own_namespace(ctx, value):
    value["namespace"] = (ctx.user.identity, *(value["namespace"] or ()))

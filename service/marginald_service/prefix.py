"""Serve under a path prefix, whether or not the proxy in front strips it from requests."""

from starlette.types import ASGIApp, Receive, Scope, Send


class PathPrefix:
    """Middleware that gives every request the prefix, as ASGI's `root_path` and in its path."""

    def __init__(self, app: ASGIApp, prefix: str) -> None:
        self.app = app
        self._prefix = prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            scope["root_path"] = self._prefix
            if not f"{scope['path']}/".startswith(f"{self._prefix}/"):
                scope["path"] = self._prefix + scope["path"]
                if scope.get("raw_path"):
                    scope["raw_path"] = self._prefix.encode() + scope["raw_path"]
        await self.app(scope, receive, send)

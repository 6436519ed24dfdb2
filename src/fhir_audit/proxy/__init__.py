"""The middleware around a reverse proxy. All but `options` needs the `server` extra.

client ─▶ connection ─▶ front ─▶ AuditMiddleware ─▶ relay ─▶ upstream
"""

"""Jobs in Redis. Every change is one Lua script call, so none is ever half made.

`lua/` holds the keys and the changes. The API calls them through `front`, and a worker through
`queue` and `attempt`.
"""

"""Pure numerics: no HTTP, Redis, Pydantic or clock."""

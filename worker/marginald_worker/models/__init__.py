"""Registered models. The API imports these, so they import no scipy until they are evaluated."""

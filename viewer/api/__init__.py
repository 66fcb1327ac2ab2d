"""The HTTP side of `spacefluid serve`: the public routes under /v1/, and the map's page.

To add a route, write a function under `routing.route`, as `routes/episodes.py` does, and list it in `routes.ROUTES`.
It gets its arguments and a `Reader`, and gives a `Page`. Formats, limits, errors, ETags and OpenAPI come with that.

Only `MapServer` imports this package, and only once it is made, so that no other command loads FastAPI.
"""

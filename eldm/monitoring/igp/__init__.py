"""Takes a network's routers, links and segments from its IGP, by way of a user's command."""

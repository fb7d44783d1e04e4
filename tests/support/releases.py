"""Puts today's outputs into the form in which those of earlier releases are kept."""

import json

from prometheus_client.parser import text_string_to_metric_families


def as_json(entries):
    """Table entries by switch, as JSON data."""
    rows = {name: [[x.key, x.action, x.arguments] for x in own] for name, own in entries.items()}
    return json.loads(json.dumps(rows))


def series(text):
    """The names, types and label names of the metrics in a Prometheus exposition."""
    families = list(text_string_to_metric_families(text))
    labels = {(x.name, frozenset(x.labels)) for family in families for x in family.samples}
    return labels | {(family.name, family.type) for family in families}

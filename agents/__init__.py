"""The probing agent (sender/) and the service's client for it (client/).

The ELDM paper calls them the TG Agent and the TG Manager. agent.proto defines their gRPC API.
"""

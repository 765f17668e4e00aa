"""From a call's arguments to a checked job, which can be planned, run here, or sent to a cluster."""

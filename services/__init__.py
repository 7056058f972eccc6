"""What the API and the workers both need: settings, stores, the queue, readers, reports."""

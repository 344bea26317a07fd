"""The operator page, the HTTP API and the metrics. All but `site` need the extra `web`."""
